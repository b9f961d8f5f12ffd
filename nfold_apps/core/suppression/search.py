from __future__ import annotations
import contextlib, itertools, os, time
import numpy as np
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.suppression import gauss
from nfold_apps.core.suppression.attacker_lp import AttackerLp
from nfold_apps.core.suppression.benders import Benders
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit
from nfold_apps.core.suppression.incumbent import PatternIncumbent
from nfold_apps.core.suppression.local_search import LocalSearch
from nfold_apps.core.suppression.master import PROVE, RELAX
from nfold_apps.core.suppression.sequential_lps import SequentialLps
from nfold_apps.core.suppression.settings import SETTINGS
class Stop(Exception): pass
def find_pattern(problem, requirements, lazy, costs, tie_breakers, gap, clock):
    costs = costs * problem.is_candidate
    inc = PatternIncumbent(costs, tie_breakers)
    audit = IncrementalAudit(problem, requirements, lazy)
    median = float(np.median(costs[costs > 0])) if costs.any() else 1.0
    ranks = np.argsort(np.argsort(tie_breakers, kind="stable")) / len(tie_breakers)
    prices = (costs / median + 1e-3) * (1 + float(os.environ.get('RK',.1)) * ranks)
    lp = AttackerLp(audit, prices, clock)
    lps = SequentialLps(audit, lp, clock)
    ls = LocalSearch(audit, lps, costs, prices, clock)
    t0=time.process_time(); b=None; pattern=None; el=None
    def sec(): return audit.is_hidden&problem.is_candidate
    for step in os.environ['PLAN']:
        x=''
        if step in 'bmsg' and b is None: b=Benders(audit,requirements,lps,inc,clock)
        if step=='f': lps.complete(lambda: False); ls.publish_idle()
        if step=='h': lps.complete(lambda: True); ls.publish_idle()
        if step=='c': ls.run_pass(ls.secondaries(), SETTINGS.clean_up_effort, may_hide=False)
        if step=='x': ls.run_pass(ls.secondaries(), SETTINGS.search_effort, may_hide=True)
        if step=='r': audit.restore(inc.snapshot)
        if step=='w':
            use=np.array([len(audit._used_on.get(j,())) for j in range(len(costs))])
            lp.prices=prices/np.maximum(use,1)**float(os.environ.get('AL',.5))
            audit.change_to(problem.is_always_hidden); audit._spares_on.clear(); lp._was_hidden=~audit.is_hidden
        if step=='d':
            v=np.sort(tie_breakers[sec()])[::-1]; print(' top',[(q,round(v[q]/1e3),round(v[:q].sum()/1e6)) for q in (5,20,50,100,300,1000,2000)])
        if step in 'CX':
            for j in ls.secondaries()[:60]:
                if audit.is_hidden[j]:
                    t=time.process_time(); u=len(audit._used_on[j]); c0=costs@audit.is_hidden; ls.run_pass(np.array([j]),1e18,may_hide=step=='X'); print(f"{tie_breakers[j]/1e6:.1f}:{u}:{(c0-costs@audit.is_hidden)/1e4:.1f}:{time.process_time()-t:.2f}",end=' ',flush=True)
        if step=='z': audit.change_to(problem.is_always_hidden)
        if step=='m': pattern=b.solve_master(RELAX); audit.change_to(pattern)
        if step=='s': x=b.separate(audit.is_hidden.copy(),exactly=False)
        if step=='g':
            el=el or gauss.GaussSuppression(problem,np.array([r.cells[0] for r in requirements]),costs,clock)
            audit.change_to(el.improve(inc.is_hidden if inc.snapshot else problem.is_movable,b.master.rows()))
        if step=='G': audit.change_to(el.improve(audit.is_hidden.copy(),b.master.rows()))
        if step=='o': x=sum(lps.audit(k)[0] is not None for k in audit.open_requirements())
        if step=='a': audit.hide(np.flatnonzero(problem.is_candidate&problem.is_movable&(tie_breakers<=np.quantile(tie_breakers[problem.is_candidate&problem.is_movable],float(os.environ.get('Q',.5))))).tolist())
        if step in 'fhcx': inc.submit(audit)
        print(f" {step}:{sec().sum()}"+(f"/{tie_breakers@sec()/1e6:.4g}" if not problem.integer or costs.max()>1 else "")+f"{x and f'+{x}'}@{time.process_time()-t0:.1f}"+(f"[{inc.bound:.0f}]" if step=='m' else ''),end='',flush=True)
    print(' E',clock.effort//10**6, 'cost',inc.cost)
    if not os.environ.get('PROOF'): raise Stop
    return inc
