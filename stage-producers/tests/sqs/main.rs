//! The SQS producer on the real SDK: over HTTP against moto, which `scripts/test` starts, and in
//! paused time against a script, for what moto cannot do.

mod addresses;
mod dead_letters;
mod errors;
mod moto;
mod outages;
mod publishing;
mod receiving;
mod redrive;
mod script;
mod settling;
mod sharing;
