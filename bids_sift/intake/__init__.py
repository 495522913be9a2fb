"""Plain folders and DICOM to the same sources that ``dataset`` finds."""
