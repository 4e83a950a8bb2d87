//! The pipeline's side of the `metrics` facade. Without the feature, all of it compiles to nothing.

#[cfg_attr(feature = "metrics", path = "on.rs")]
#[cfg_attr(not(feature = "metrics"), path = "off.rs")]
mod chosen;

pub(super) use chosen::Meters;
