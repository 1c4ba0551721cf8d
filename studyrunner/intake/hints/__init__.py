"""What an unfamiliar table suggests about its study. These only ever suggest."""
