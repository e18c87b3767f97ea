"""A graph as one job needs it: at the job's shapes, and with only the outputs that it wants."""

from .base import NEXT, WITH_CONFIDENCE, Job
from .confidence import add_confidence
from .graph_file import GraphFile


def specialised_graph(job: Job) -> GraphFile:
    """Return the job's graph at its shapes, without the outputs that it does not want.

    An output that is merely ignored would still be computed, and TensorRT refuses a graph in which
    the uint8 classes are not an output.
    """
    graph = GraphFile(job.path.read_bytes())
    graph.inputs = [port._replace(shape=job.shape_of(port)) for port in graph.inputs]
    if job.output == WITH_CONFIDENCE:
        graph.outputs.insert(0, add_confidence(graph, len(job.model.classes)))
    wanted = job.results(graph.outputs)
    graph.outputs = [p for p in graph.outputs if p.name in wanted or p.name.startswith(NEXT)]
    return graph
