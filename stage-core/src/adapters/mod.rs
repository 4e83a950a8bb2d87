//! Ready-made stages, and ways to make one from a closure or a `Sink`.

mod buffer;
mod closures;
mod sink;
mod throttle;

pub use buffer::Buffer;
pub use closures::{ConsumerFn, ProducerFn, TransformFn, consumer_fn, producer_fn, transform_fn};
pub use sink::SinkConsumer;
pub use throttle::Throttle;
