"""A graph as one job needs it: at the job's shapes, and with only the outputs that it wants."""

from .base import NEXT, Job
from .graph_file import GraphFile
from .rating import add_rating


def specialised_graph(job: Job) -> GraphFile:
    """An output that is merely ignored would still be computed, and TensorRT refuses a graph in
    which the uint8 classes are not an output."""
    graph = GraphFile(job.path.read_bytes())
    graph.inputs = [port._replace(shape=job.shape_of(port)) for port in graph.inputs]
    if job.output == "rated":
        graph.outputs.insert(0, add_rating(graph, len(job.model.classes)))
    wanted = job.results(graph.outputs)
    graph.outputs = [p for p in graph.outputs if p.name in wanted or p.name.startswith(NEXT)]
    return graph
