"""Small files as programs write them, for formats and forms that have no writer to install."""

import numpy as np

CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]] * 2) + np.repeat(
    [[0, 0, 0], [0, 0, 1]], 4, axis=0
)
NODES = "".join(f"{k}, {x}., {y}., {z}.\n" for k, (x, y, z) in enumerate(CORNERS, 1))
QUADS = np.array(
    [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
)

# Two unit cubes. The second is shifted by 4 along x, and then turned by 90° about z.
ASSEMBLY = f"""*Heading
** Job name: größe
*Part, name=Cube
*Node
{NODES}*Element, type=DC3D8,
elset=Core
7, 1, 2, 3, 4,
5, 6, 7, 8
*Nset, nset=Set-1, generate
1, 4, 1
*Surface, type=ELEMENT, name=Top
Core, S2
*End Part
*Part, name=Spare
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=Cube
*End Instance
*Instance, name=B, part=cube
4., 0., 0.
0., 0., 0., 0., 0., 1., 90.
*End Instance
*Node
1, 9., 9., 9.
*Element, type=MASS, elset=Weight
1, 1
*Nset, nset=Set-1, instance=B
1, 2,
*Elset, elset="far one"
B.core
*Surface, name=Skin
A.7,
*End Assembly
*Step
*Node Output
U
*End Step
"""
# A unit cube in each layout of fields. Its nodes 5 to 8 are in a cylindrical system 1 higher up.
BULK = """SOL 101
CEND
BEGIN BULK
$ a comment
CORD2C  3               0.      0.      1.      0.      0.      2.      +A
+A      1.      0.      1.
GRID    1               0.      0.      0.
GRID,2,,1.,,
GRID*   3                               10.-1           .1+1            *B
*B      0.
GRID\t4\t\t0.\t1.D0\t0.
GRID,5,3,0.,0.,0.
GRID,6,3,1.,0.,0.
GRID,7,3,1.4142135623730951,45.,0.
GRID,8,3,1.,90.,0.
CHEXA   1       5       1       2       3       4       5       6
        7       8
CQUAD4,2,9,1,2,3,4
CONM2,3,1,,5.
ENDDATA
"""
# A prism of height 2 on an L of area 3, whose caps are concave polygons.
ELL = np.array([[2, 1], [1, 1], [1, 2], [0, 2], [0, 0], [2, 0]])
ELL_POINTS = np.array([[x, y, z] for z in (0, 2) for x, y in ELL], float)
ELL_FACES = [
    [5, 4, 3, 2, 1, 0],
    [*range(6, 12)],
    *([k, (k + 1) % 6, (k + 1) % 6 + 6, k + 6] for k in range(6)),
]


def rows(table, lead=""):
    return "".join(lead + " ".join(map(str, row)) + "\n" for row in table)


OBJ = (
    "# exported\nmtllib a.mtl\no Ell\n"
    + rows([[*point, 0.5, 0.5, 0.5] for point in ELL_POINTS], "v  ")
    + "vt 0 0\nvn 0 0 1\ng floor\ns off\nf -7 -8 -9 \\\n -10 -11 -12\ng rest\nusemtl skin\n"
    + rows([[f"{k + 1}/1/1" for k in face] for face in ELL_FACES[1:]], "f ")
)
COUNTED = [[len(face), *face] for face in ELL_FACES]
OFF = (
    "COFF 12 8 0\n# a comment\n"
    + rows([[*p, 1, 2, 3, 4] for p in ELL_POINTS])
    + rows([[*f, 0.5, 0.5, 0.5] for f in COUNTED])
)


def ply(layout):
    """With a colour on each vertex, and a label after each face."""
    head = (
        f"ply\nformat {layout} 1.0\ncomment x\nelement vertex 12\n"
        + rows([[x] for x in "xyz"], "property double ")
        + "property uchar red\nelement face 8\nproperty list uchar int vertex_index\n"
        + "property int label\nend_header\n"
    )
    faces = [[*face, 1 + (k > 0)] for k, face in enumerate(COUNTED)]
    if layout == "ascii":
        return (head + rows([[*p, 9] for p in ELL_POINTS]) + rows(faces)).encode()
    order = ">" if "big" in layout else "<"
    body = [p.astype(f"{order}f8").tobytes() + b"\x09" for p in ELL_POINTS]
    body += [bytes(f[:1]) + np.array(f[1:], f"{order}i4").tobytes() for f in faces]
    return head.encode() + b"".join(body)


def stl(name, triangles):
    facets = (
        f"facet normal 0 0 0\nouter loop\n{rows(t, 'vertex ')}endloop\nendfacet\n"
        for t in triangles
    )
    return f"solid {name}\n{''.join(facets)}endsolid {name}\n"


TRIANGLES = QUADS[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
STL = stl("floor", CORNERS[TRIANGLES[:2]]) + stl("rest", CORNERS[TRIANGLES[2:]])
XDMF = """<Xdmf><Domain><DataItem Name="y" Dimensions="6">0 0 1 1 0 1</DataItem>
<Grid Name="g"><Topology TopologyType="Mixed" NumberOfElements="4" BaseOffset="1">
<DataItem Dimensions="17" NumberType="Int" Format="XML">4 1 2 3 4 1 3 4 5 2 5 6 3 2 2 1 4</DataItem>
</Topology><Geometry GeometryType="X_Y"><DataItem Dimensions="6">0 1 1 0 2 2</DataItem>
<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="y"]</DataItem></Geometry>
<Attribute Name="tags" Center="Cell"><DataItem Dimensions="4" NumberType="Int">4 4 7 9</DataItem>
</Attribute><Set Name="far" SetType="Node"><DataItem Dimensions="2" NumberType="Int">4 5</DataItem>
</Set></Grid></Domain></Xdmf>"""
GEO = """// Save, Print and SystemCall "x" in a comment
SetFactory("OpenCASCADE"); /* System "y"; */
Save = 1; System = 2; SaveDir = "it's a System"; PrintSize = 0.3;
Rectangle(1) = {0, 0, 0, Save, System};
If (System > StrLen("a")) Printf("Save %g", (Save) > 0); EndIf
Physical Surface("Print") = {1}; Mesh.SaveAll = 1; Print.Width = 9; Mesh.MeshSizeMax = PrintSize;
"""
