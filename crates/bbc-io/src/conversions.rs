//! What is not read, each with the line that converts it.

pub(crate) const PICKLE: &str = "a pickle, which could run code; if you trust it, convert it with numpy.save(OUT, numpy.stack(pandas.read_pickle(FILE)))";
pub(crate) const TORCH: &str = "a PyTorch file, which is a pickle; convert it with numpy.save(OUT, torch.load(FILE).float().cpu().numpy())";
pub(crate) const SPARSE: &str =
    "a sparse matrix; convert it with numpy.save(OUT, scipy.sparse.load_npz(FILE).toarray())";
pub(crate) const RAW: &str = "if it holds raw floats without a header, convert it with numpy.save(OUT, numpy.fromfile(FILE, 'f4').reshape(-1, DIM))";
