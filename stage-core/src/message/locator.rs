use super::ledger::Ledger;
use foldhash::HashMap;
use parking_lot::Mutex;
use std::sync::{Arc, LazyLock, Weak};

/// The ledgers that exist, by number. A message carries the number, which costs it nothing.
static LEDGERS: LazyLock<Mutex<Ledgers>> = LazyLock::new(Mutex::default);

/// The numbers run from 1 to this. 0 stands for no source.
pub(super) const LAST_NUMBER: u32 = u32::MAX >> 1;

#[derive(Default)]
struct Ledgers {
    by_number: HashMap<u32, Weak<Ledger>>,
    latest: u32,
}

/// Gives a ledger its number.
pub(super) fn register(ledger: &Weak<Ledger>) -> u32 {
    let Ledgers { by_number, latest } = &mut *LEDGERS.lock();
    loop {
        *latest = *latest % LAST_NUMBER + 1;
        if !by_number.contains_key(latest) {
            by_number.insert(*latest, ledger.clone());
            return *latest;
        }
    }
}

pub(super) fn unregister(number: u32) {
    LEDGERS.lock().by_number.remove(&number);
}

/// Finds a message's source and origin, from anywhere, for as long as the message is unsettled.
#[derive(Clone, Copy, Debug)]
pub struct Locator {
    pub(super) ledger: u32,
    pub(super) ticket: u64,
}

impl Locator {
    pub(super) fn ledger(self) -> Option<Arc<Ledger>> {
        (self.ledger != 0).then(|| LEDGERS.lock().by_number.get(&self.ledger)?.upgrade())?
    }

    /// The name that its source has for the message.
    pub fn origin(self) -> Option<String> {
        self.ledger()?.port.origin(self.ticket)
    }

    /// The message's token, if that is a `u64`.
    pub fn token(self) -> Option<u64> {
        self.ledger()?.port.has_plain_tokens().then_some(self.ticket)
    }
}
