def switch_table(solved):
    import pandas as pd

    return pd.DataFrame({"time": [], "name": [], "before": [], "after": []})
