import io

import pydicom

from sim_scanner.writers import File


def edited(file, change=None, **values):
    """A DICOM file with tags set, removed (None), or changed by a function."""
    image = pydicom.dcmread(io.BytesIO(file.content))
    for keyword, value in values.items():
        if value is None:
            image.pop(keyword, None)
        else:
            setattr(image, keyword, value)
    if change:
        change(image)
    content = io.BytesIO()
    image.save_as(content)
    return File(file.name, content.getvalue())
