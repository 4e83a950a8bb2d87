//! The messages and the work on them, which are the same for every contender.

use serde::Deserialize;
use stage_benches::subjects::{compute, scramble, steps_lasting};
use std::{hint::black_box, sync::LazyLock, time::Duration};

/// A message as a broker's client hands it over.
pub struct Body {
    number: u64,
    bytes: Vec<u8>,
}

/// Orders as JSON, of about 200 bytes each.
static TEXTS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let order = |n| {
        let (id, quantity, cents) = (scramble(n), n % 9 + 1, scramble(!n) % 10_000);
        format!(
            "{{\"id\":{id},\"customer\":\"customer-{id:010}@example.com\",\
             \"product\":\"SKU-{cents:06}-blue-medium\",\
             \"note\":\"leave the parcel at the side door, behind the gate\",\
             \"quantity\":{quantity},\"price\":{}.{:02}}}",
            cents / 100,
            cents % 100,
        )
    };
    (0..256).map(order).collect()
});

impl Body {
    pub fn new(number: u64) -> Self {
        Self { number, bytes: black_box(TEXTS[number as usize % 256].as_bytes().to_vec()) }
    }
}

#[derive(Deserialize)]
#[expect(dead_code, reason = "parsing the fields is the work")]
pub struct Order {
    id: u64,
    customer: String,
    product: String,
    note: String,
    quantity: u32,
    price: f64,
}

/// Something to compute with.
pub trait Numbered: Send + 'static {
    fn number(&self) -> u64;
}

impl Numbered for Body {
    fn number(&self) -> u64 {
        self.number
    }
}

impl Numbered for Order {
    fn number(&self) -> u64 {
        self.id
    }
}

impl Numbered for u64 {
    fn number(&self) -> u64 {
        *self
    }
}

/// What a step does with one input.
pub trait Work<In>: Copy + Send + Sync + 'static {
    type Out: Numbered;

    fn apply(self, input: &In) -> Self::Out;
}

#[derive(Clone, Copy)]
pub struct Trivial;

impl<In: Numbered> Work<In> for Trivial {
    type Out = u64;

    fn apply(self, input: &In) -> u64 {
        black_box(input.number() * 2)
    }
}

#[derive(Clone, Copy)]
pub struct Json;

impl Work<Body> for Json {
    type Out = Order;

    fn apply(self, body: &Body) -> Order {
        parse(&body.bytes)
    }
}

/// Out of line, so that every contender runs the same machine code.
#[inline(never)]
fn parse(bytes: &[u8]) -> Order {
    black_box(serde_json::from_slice(bytes).expect("the body is an order"))
}

#[derive(Clone, Copy)]
pub struct Arithmetic(u64);

impl Arithmetic {
    pub fn lasting(time: Duration) -> Self {
        Self(steps_lasting(time))
    }
}

impl<In: Numbered> Work<In> for Arithmetic {
    type Out = u64;

    fn apply(self, input: &In) -> u64 {
        black_box(compute(input.number(), self.0))
    }
}

/// The work of the three steps, one after the other.
#[derive(Clone, Copy)]
pub struct AllSteps(pub Arithmetic);

impl Work<Body> for AllSteps {
    type Out = u64;

    fn apply(self, body: &Body) -> u64 {
        Trivial.apply(&self.0.apply(&Json.apply(body)))
    }
}

/// How many parts a message is split into.
pub const PARTS: u64 = 10;

/// The records of one message.
pub fn parts(body: &Body) -> Vec<u64> {
    black_box(Vec::from_iter(body.number * PARTS..(body.number + 1) * PARTS))
}

/// Stands for the sink. Gives the number of outputs.
pub fn store(batch: &[impl Numbered]) -> u64 {
    black_box(batch.iter().fold(0, |all, output| all ^ output.number()));
    batch.len() as u64
}
