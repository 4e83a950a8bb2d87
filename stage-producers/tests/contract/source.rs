use crate::support::*;
use stage_core::{Message, Producer, Stage, role::Producing, testing::ConsumerProbe};
use stage_producers::publish::{Outgoing, Publisher};
use std::{fmt::Debug, ops::Range, time::Duration};

/// Where a broker differs from the others. docs/brokers.md has the same in a table.
pub struct Facts {
    /// How many messages the test's producer keeps from other consumers beyond its demand. `None`
    /// if it keeps whole partitions, of which the test's queue has two.
    pub prefetch: Option<usize>,
    /// After how long the broker takes back a message that it hears nothing of, or a silent consumer.
    pub lease: Duration,
    /// Whether a body must be text that is not empty.
    pub needs_text: bool,
    /// `None` for a source that has no server.
    pub server: Option<Server>,
}

pub struct Server {
    /// Its name in `scripts/brokers`, and that of its port.
    pub name: &'static str,
    pub port: &'static str,
    /// What to add to its settings, for clients to reach it through a proxy at this address.
    pub behind_proxy: fn(&str) -> String,
    /// Whether it has its messages after a restart. An emulator does not.
    pub is_persistent: bool,
    /// The most that an idle consumer sends in a second: its long polls and heartbeats.
    pub idle_writes: usize,
    /// The size of a message that it refuses.
    pub too_large: usize,
}

/// The numbers of the failure policy.
#[derive(Clone, Copy)]
pub struct Policy {
    pub requeue_min: Duration,
    pub requeue_max: Duration,
    pub max_failures: u32,
    /// Whether the source has its place for dead letters. One with no server always has.
    pub has_place: bool,
}

/// Sets the numbers of a [`Policy`], which have the same names on every source.
macro_rules! with_policy {
    ($options:expr, $policy:expr) => {
        ($options.requeue_min($policy.requeue_min).requeue_max($policy.requeue_max))
            .max_failures($policy.max_failures)
    };
}

/// How often a broker delivers a message after [`Source::limit_deliveries`].
pub const DELIVERY_LIMIT: u32 = 3;

/// One queue with a place for its dead letters. Its options have short delays and timeouts.
pub trait Source: Sized + Send + Sync + 'static {
    type Data: Send + Sync + 'static;
    type Producer: Producer<Event = Message<Self::Data>> + Debug;

    const FACTS: Facts;

    /// The `host:port` of the server that all tests share, or the folder of a source that has none.
    fn shared_address() -> String;

    /// Creates the queue, unless it exists.
    async fn open(address: &str, name: &str) -> Self;

    /// A producer whose actions are the defaults.
    fn producer(&self) -> Self::Producer;

    /// The same, with this policy.
    fn producer_with(&self, policy: Policy) -> Self::Producer;

    /// Sets the [`DELIVERY_LIMIT`] on a queue that is not yet in use, if the broker has such a limit.
    async fn limit_deliveries(&mut self) {}

    fn body(data: &Self::Data) -> Vec<u8>;

    /// The bodies of the first so many dead letters, once they are there.
    async fn dead_letters(&self, count: usize) -> Vec<Vec<u8>>;

    /// Producers with a wrong name or the password `s3cret`, each with a word of its error.
    fn misconfigured(&self) -> Vec<(Self::Producer, &'static str)>;

    fn publisher(&self) -> Option<Publisher>;

    /// Where there are partitions, this spreads the bodies over them.
    async fn publish(&self, bodies: Vec<Vec<u8>>) {
        let publisher = self.publisher().unwrap();
        for result in publisher.publish_many(bodies).await {
            result.unwrap();
        }
    }
}

pub type Probe<S> = ConsumerProbe<Message<<S as Source>::Data>>;
pub type Consumer<S> = (Stage<Producing<<S as Source>::Producer>>, Probe<S>);

pub fn bodies(numbers: Range<usize>) -> Vec<Vec<u8>> {
    numbers.map(|number| number.to_string().into()).collect()
}

pub fn number<S: Source>(message: &Message<S::Data>) -> usize {
    String::from_utf8(S::body(&message.data)).unwrap().parse().unwrap()
}

pub fn sorted<S: Source>(messages: &[Message<S::Data>]) -> Vec<usize> {
    let mut numbers = Vec::from_iter(messages.iter().map(number::<S>));
    numbers.sort();
    numbers
}

/// A new queue on the shared server, with these numbers in it.
pub async fn filled<S: Source>(numbers: Range<usize>) -> S {
    let source = S::open(&S::shared_address(), &unique()).await;
    source.publish(bodies(numbers)).await;
    source
}

/// Like [`filled`], and they are in one partition, in this order.
pub async fn filled_in_order<S: Source>(numbers: Range<usize>) -> S {
    let source = filled::<S>(0..0).await;
    let Some(publisher) = source.publisher() else {
        source.publish(bodies(numbers)).await;
        return source;
    };
    let keyed = bodies(numbers).into_iter().map(|body| Outgoing::new(body).with_key("one"));
    for result in publisher.publish_many(keyed).await {
        result.unwrap();
    }
    source
}

pub async fn stop<S: Source>((stage, probe): Consumer<S>) {
    drop(probe);
    stage.shutdown().await.unwrap();
}

/// Asks for a message, and checks that none comes in this time.
pub async fn assert_no_more<S: Source>(probe: &mut Probe<S>, time: Duration) {
    probe.ask(1);
    assert_eq!(sorted::<S>(&probe.receive(1, time).await.unwrap()), [0; 0]);
}

/// The bodies of the first so many messages of a producer.
pub async fn read<S: Source>(producer: S::Producer, count: usize) -> Vec<Vec<u8>> {
    let (_stage, mut probe) = probed(producer).await;
    take(&mut probe, count).await.iter().map(|it| S::body(&it.data)).collect()
}

/// Makes the tests of a source. With `server`, also those of its faults, its publisher and a missing
/// dead-letter place.
macro_rules! contract {
    ($source:ty) => {
        contract!(@tests $source:
            settling::an_ack_is_for_good,
            settling::a_requeue_or_a_drop_comes_again_no_sooner_than_its_delay,
            settling::a_message_that_always_fails_does_not_spin,
            settling::a_reject_is_for_good_and_is_in_the_dead_letter_place,
            settling::a_message_held_for_three_leases_is_delivered_once,
            settling::a_body_can_be_empty_binary_or_large,
            failing::a_permanent_failure_is_one_dead_letter_and_its_key_goes_on,
            failing::a_malformed_record_among_good_ones_becomes_a_dead_letter,
            failing::an_outage_and_then_a_shaky_store_cost_no_message,
            failing::a_key_keeps_its_order_through_a_transient_failure,
            failing::a_refused_row_costs_its_batch_no_other,
            failing::a_named_delay_is_kept_on_every_delivery,
            failing::failing_messages_do_not_keep_later_ones_out,
            failing::a_dropped_message_comes_again_ever_later,
            failing::a_message_keeps_its_origin_and_counts_its_deliveries,
            sharing::only_the_demand_and_the_prefetch_are_fetched,
            sharing::a_pause_takes_nothing_more_and_still_settles,
            sharing::a_stop_hands_back_what_it_has_not_finished,
            sharing::two_consumers_share_the_work,
            sharing::what_a_killed_process_held_goes_to_another
        );
    };
    ($source:ty, server) => {
        contract!($source);
        contract!(@tests $source:
            failing::a_bad_record_with_no_place_is_kept_and_named_until_it_is_skipped,
            faults::a_wrong_name_or_login_is_named_with_no_secret,
            faults::a_cut_a_silence_and_a_restart_lose_nothing,
            faults::a_late_settlement_settles_no_other_message,
            faults::an_idle_consumer_only_polls_and_a_stop_needs_no_broker,
            publishing::a_message_that_is_too_large_fails_alone_and_keys_keep_their_order,
            publishing::an_outage_is_transient_and_a_source_is_acked_only_after_the_confirm
        );
    };
    (@tests $source:ty: $($module:ident::$name:ident),*) => {$(
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        async fn $name() {
            crate::$module::$name::<$source>().await;
        }
    )*};
}
