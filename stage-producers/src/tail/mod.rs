//! A producer of the lines of a growing file, which resumes where it left off: [`tail`].

// A `worker` task does all that touches the disk. The `log` has each `log_file` that its path has led
// to. After a `rotation` it finds them again in the `directory`, each by its `fingerprint`. Their
// lines go into the `backlog`, where the `producer` takes them and where they are settled. The files
// and the backlog together make the `checkpoint`.

mod acks;
mod backlog;
mod checkpoint;
mod compressed;
mod delivery;
mod directory;
mod fingerprint;
mod log;
mod log_file;
mod producer;
mod rotation;
mod unseen;
mod worker;

pub use delivery::Delivery;
pub use producer::{Tail, tail};
