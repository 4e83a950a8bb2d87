//! Settings from outside the code, and the tables that [`Settings`] is made of.
//!
//! A [`SettingsLoader`] reads files and variables. [`Pipeline::settings`](crate::Pipeline::settings)
//! gives the settings in force.

// `loader` merges each `file` and variable into a tree, `reader` turns the tree into any serde
// type, and `values` is the type for a pipeline.
mod accessors;
mod error;
mod file;
mod limits;
mod loader;
mod name;
mod policies;
mod reader;
mod timeout;
mod values;

pub use error::LoadError;
pub(crate) use error::suggest;
pub use loader::SettingsLoader;
pub use policies::{
    AdaptiveConcurrencySettings, BackoffSettings, CircuitBreakerSettings, RateLimitSettings,
    RetrySettings,
};
pub use values::{BatcherSettings, RestartSettings, Settings, StepSettings};
