class Monitor:
    def __init__(self, system, state): self.memory={}; from femom.stability.forecast import Forecast; self.forecast=Forecast()
    def note_step_limit(self, x): pass
    def check(self, *a): pass
