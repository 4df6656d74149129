def write_report(run, plots=None): pass
