from torch_cminimax._engine.eager import EagerEngine

ENGINES = ("auto", "native", "compile", "eager")


class Engine(EagerEngine):
    def __init__(self, objective, wanted, batch_size):
        super().__init__(objective)
