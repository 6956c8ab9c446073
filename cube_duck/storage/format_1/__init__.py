"""What only models of format 1 need: training no longer makes ties or anchors."""
