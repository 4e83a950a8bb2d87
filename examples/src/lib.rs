//! The examples are beside this folder. This library only carries the manual's doctests.

#[cfg(doctest)]
include!(concat!(env!("OUT_DIR"), "/manual.rs"));
