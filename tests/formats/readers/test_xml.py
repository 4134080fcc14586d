import pytest

from fairmesh.formats.files.xml_tree import MAX_XML_ELEMENTS


def graphml(node_id):
    return f'<graphml><graph><node id="{node_id}"/></graph></graphml>'


@pytest.mark.parametrize("declared", ["UTF-8", "UTF-16", "ISO-8859-1", "windows-1252", "no-such-thing"])
@pytest.mark.parametrize("saved", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_the_bytes_win_over_the_declared_encoding(find, declared, saved):
    text = f'\r\n<?xml version="1.0" encoding="{declared}"?>\r\n{graphml("Café &amp; Süd")}'
    (node,) = find(text.encode(saved)).nodes
    assert (node.id, node.where) == ("Café & Süd", "line 3")


def test_a_declared_code_page_is_used(find):
    text = f'<?xml version="1.0" encoding="ISO-8859-7"?>{graphml("Αθήνα")}'
    assert find(text.encode("iso-8859-7")).nodes[0].id == "Αθήνα"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE graphml [<!ENTITY e "a">]>' + graphml("&e;"), "line 1: declares an XML entity"),
        ('<!DOCTYPE graphml [<!ENTITY e SYSTEM "other.txt">]>' + graphml("a"), "declares an XML entity"),
        ('<!DOCTYPE graphml [<!ENTITY % e SYSTEM "other.txt">%e;]>' + graphml("a"), "declares an XML entity"),
        ('<!DOCTYPE graphml [<!ATTLIST node id CDATA "a">]>' + graphml("a"), "declares XML attributes"),
        ('<!DOCTYPE graphml SYSTEM "other.dtd"><graphml>&e;</graphml>', "uses an XML entity"),
        ("\n" + graphml("a & b"), "line 2: is not valid XML"),
        (graphml("a")[:-4], "cut short"),
        ("<kml>" + "<Folder>" * 40, "nested deeper than the limit of 32"),
        ("<kml>" + "<a/>" * MAX_XML_ELEMENTS, "limit of 600,000 XML elements"),
        ("<kml" + ' a=""' * 50_001 + "/>", "limit of 50,000 attributes"),
        ("<kml>" + "<Point></Point>" * 20_001, "has 20,001 nodes"),
        ("<graphml><graph>" + "<node/>" * 20_001 + "</graph></graphml>", "the limit is 20,000"),
    ],
    ids=lambda value: value[-30:],
)
def test_refusals(refusal, text, cause):
    assert cause in refusal(text, "mesh.xml")


def test_an_external_dtd_is_not_opened(read, tmp_path):
    (dtd := tmp_path / "other.dtd").write_text("this would not parse")
    assert read(f'<!DOCTYPE graphml SYSTEM "{dtd.as_uri()}">' + graphml("a"), gateways="a").nodes[0].id == "a"
