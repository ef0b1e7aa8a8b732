"""The study of Cai et al. (2017), repeated."""
