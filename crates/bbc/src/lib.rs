//! Nearest-neighbour search for k from 5,000 to 100,000 among millions of vectors
