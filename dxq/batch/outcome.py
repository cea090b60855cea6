from dxq.batch.api import Run as Run
