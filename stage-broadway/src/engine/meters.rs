//! The `metrics` facade, or without that feature, stand-ins that compile to nothing.

#[cfg(feature = "metrics")]
pub(super) use facade::*;
#[cfg(not(feature = "metrics"))]
pub(super) use stand_ins::*;

pub(super) fn step_counter(pipeline: &Meters, step: &str, outcome: &str) -> Counter {
    let help = "Messages that a step is done with, and its retries";
    pipeline.with("step", step).with("outcome", outcome).counter("stage_step_messages_total", help)
}

#[cfg(feature = "metrics")]
mod facade {
    pub(crate) use metrics::{Counter, Gauge, Histogram};
    use metrics::{Label, Unit};

    /// Registers series under some labels, with the recorder that is installed at the start.
    #[derive(Clone, Default)]
    pub(crate) struct Meters(Vec<Label>);

    impl Meters {
        pub(crate) fn with(&self, label: &'static str, value: &str) -> Self {
            Self([&self.0[..], &[Label::new(label, value.to_owned())]].concat())
        }

        pub(crate) fn counter(&self, name: &'static str, help: &'static str) -> Counter {
            metrics::describe_counter!(name, help);
            metrics::counter!(name, self.0.iter())
        }

        pub(crate) fn gauge(&self, name: &'static str, help: &'static str) -> Gauge {
            metrics::describe_gauge!(name, help);
            metrics::gauge!(name, self.0.iter())
        }

        pub(crate) fn histogram(&self, name: &'static str, help: &'static str) -> Histogram {
            let unit = if name.ends_with("_seconds") { Unit::Seconds } else { Unit::Count };
            metrics::describe_histogram!(name, unit, help);
            metrics::histogram!(name, self.0.iter())
        }
    }
}

#[cfg(not(feature = "metrics"))]
mod stand_ins {
    pub(crate) use {Meters as Counter, Meters as Gauge, Meters as Histogram};

    #[derive(Clone, Default)]
    pub(crate) struct Meters(());

    impl Meters {
        pub(crate) fn with(&self, _: &str, _: &str) -> Self {
            Self(())
        }

        pub(crate) fn counter(&self, _: &str, _: &str) -> Counter {
            Self(())
        }

        pub(crate) fn gauge(&self, _: &str, _: &str) -> Gauge {
            Self(())
        }

        pub(crate) fn histogram(&self, _: &str, _: &str) -> Histogram {
            Self(())
        }

        pub(crate) fn increment(&self, _: u64) {}
        pub(crate) fn set(&self, _: f64) {}
        pub(crate) fn record<V>(&self, _: V) {}
    }
}
