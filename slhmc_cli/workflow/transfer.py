"""Between the backend's links and the slabs that gauge files are read into and written from."""

from ..backend.groups.group import Field
from ..backend.layout.lattice import Lattice
from ..storage.gaugefiles.spread import Slab, own_points


def links_of(lattice: Lattice, slab: Slab) -> Field:
    links, route = lattice.new_links(), lattice.route_to(own_points(slab.size, slab.ranks))
    lattice.put(links, route, lattice.group.pack_links(slab.rows))
    return links


def slab_of(lattice: Lattice, links: Field) -> Slab:
    parts = lattice.fetch(links, lattice.route_to(own_points(lattice.size, lattice.ranks)))
    return Slab(lattice.size, lattice.group.unpack_links(parts), lattice.ranks)
