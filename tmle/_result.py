import pandas as pd
from tmle._contrasts import COLUMNS
class Result: pass
def build_result(est, study, run, effects, unc):
    r=Result(); r.warnings=[]; r.run=run; r.effects=effects
    r.table=pd.DataFrame(effects.table(unc.errors,unc.df,est.confidence,est.alternative),index=list(effects.contrasts),columns=COLUMNS)
    if run.selection: r.selected={k:c.names[c.best] for k,c in run.selection.choices.items()}
    return r
