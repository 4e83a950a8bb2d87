//! Settings from outside the code: `loader` reads files and variables into a tree, `reader` turns
//! the tree into any serde type, and `values` is the type for a pipeline.

mod error;
mod loader;
mod name;
mod policies;
mod reader;
mod timeout;
mod values;

pub use error::LoadError;
pub(crate) use error::suggest;
pub use loader::SettingsLoader;
pub use values::Settings;
