"""Writes the files beside it with itk-rtk (2.7): a scan with every offset and tilt, and RTK's own phantom."""

from pathlib import Path

import itk
import numpy as np

HERE, IMAGE, VIEWS = Path(__file__).parent, itk.Image[itk.F, 3], 40


def shepp_logan(kind, size, spacing, origin):
    empty = itk.RTK.ConstantImageSource[IMAGE].New(Size=size, Spacing=spacing, Origin=origin, Constant=0.0)
    empty.Update()
    return kind[IMAGE, IMAGE].New(Input=empty.GetOutput(), PhantomScale=40, OriginOffset=[0.1, 0.05, -0.05])


geometry = itk.RTK.ThreeDCircularProjectionGeometry.New()
for t in np.arange(VIEWS) * 2 * np.pi / VIEWS:
    distances, detector = (600 + 2 * np.sin(t), 900.0), (6 + 1.5 * np.sin(2 * t), -4 + np.cos(3 * t))
    out_of_plane, in_plane, source = 2 + 0.8 * np.sin(t), 4 + 1.2 * np.cos(2 * t), (3.0, -2 + np.sin(t))
    geometry.AddProjection(*distances, np.degrees(t) + 7, *detector, out_of_plane, in_plane, *source)
writer = itk.RTK.ThreeDCircularProjectionGeometryXMLFileWriter.New(Filename=str(HERE / "geometry.xml"))
writer.SetObject(geometry)
writer.WriteFile()

scan = shepp_logan(itk.RTK.SheppLoganPhantomFilter, [40, 36, VIEWS], [4, 4.4, 1], [-81, -75, 0])
scan.SetGeometry(geometry)
scan.Update()
itk.array_view_from_image(scan.GetOutput())[...] *= 0.01
itk.imwrite(scan.GetOutput(), HERE / "projections.mha", compression=True)
phantom = shepp_logan(itk.RTK.DrawSheppLoganFilter, [96] * 3, [1.0] * 3, [-47.5] * 3)
itk.imwrite(phantom.GetOutput(), HERE / "phantom.mha", compression=True)
