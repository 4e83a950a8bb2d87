use parking_lot::Mutex;
use stage_core::SettingError;
use std::{
    any::{Any, type_name},
    collections::{BTreeMap, btree_map::Entry},
    error::Error,
    fmt,
    sync::Arc,
};

type Registered = (Arc<dyn Any + Send + Sync>, &'static str);

static QUEUES: Mutex<BTreeMap<String, Registered>> = Mutex::new(BTreeMap::new());

/// No [`WorkQueue`](crate::WorkQueue) of the type asked for has that name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LookupError {
    /// No running queue has this name.
    NotFound(String),
    /// The queue of this name holds other items, or gives other results.
    #[non_exhaustive]
    WrongType {
        /// The name.
        name: String,
        /// The type that the queue has.
        found: &'static str,
    },
}

/// A queue's hold on its name, which ends when this is dropped.
pub(super) struct Registration(String);

pub(super) fn register<Q: Send + Sync + 'static>(
    name: &str,
    queue: Q,
) -> Result<Registration, SettingError> {
    let mut queues = QUEUES.lock();
    let Entry::Vacant(place) = queues.entry(name.to_owned()) else {
        let problem =
            format!("is `{name}`, as a running work queue's is; stop that, or choose another");
        return Err(SettingError::new("name", problem));
    };
    place.insert((Arc::new(queue), type_name::<Q>()));
    Ok(Registration(name.to_owned()))
}

pub(super) fn lookup<Q: Clone + 'static>(name: &str) -> Result<Q, LookupError> {
    let registered = QUEUES.lock().get(name).cloned();
    let (queue, found) = registered.ok_or_else(|| LookupError::NotFound(name.to_owned()))?;
    queue
        .downcast_ref()
        .cloned()
        .ok_or_else(|| LookupError::WrongType { name: name.to_owned(), found })
}

impl Drop for Registration {
    fn drop(&mut self) {
        let queue = QUEUES.lock().remove(&self.0);
        drop(queue);
    }
}

impl fmt::Display for LookupError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotFound(name) => write!(f, "no running work queue is named `{name}`"),
            Self::WrongType { name, found } => {
                write!(f, "the work queue `{name}` is a `{found}`; look it up as that")
            }
        }
    }
}

impl Error for LookupError {}
