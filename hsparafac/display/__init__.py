"""What pictures show, whoever draws them: matplotlib, the report or napari."""
