from fairmesh import FoundLink, FoundMesh, Reader


class Arrows(Reader):
    """Lines such as roof->shed."""

    title = "arrows"

    def recognises(self, source):
        return "->" in source.text.partition("\n")[0]

    def read(self, source, hints):
        links = []
        for number, line in enumerate(source.text.splitlines(), 1):
            if "->" in line:
                links.append(FoundLink(*map(str.strip, line.split("->", 1)), where=f"line {number}"))
            elif line.strip():
                raise source.error(f"line {number} has no ->")
        return FoundMesh(links=links, lists_nodes=False)
