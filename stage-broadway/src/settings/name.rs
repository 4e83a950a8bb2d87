use super::{error::suggest, loader::same_as_variable, reader::key_origin};
use crate::SettingError;
use serde::{Deserialize, Deserializer, Serialize};

/// The name of a step or a batcher, and the file that it is from: it can be checked only when the
/// pipeline starts.
#[derive(Clone, Debug, Eq, Serialize)]
#[serde(transparent)]
pub(super) struct Name {
    name: String,
    #[serde(skip)]
    origin: Option<String>,
}

impl Name {
    pub(super) fn new(name: &str) -> Self {
        Self { name: name.to_owned(), origin: None }
    }

    pub(super) fn as_str(&self) -> &str {
        &self.name
    }

    /// Its place among the `known` names of a table, whose entries are each of one `kind`.
    pub(super) fn find<'a>(
        &self,
        (table, kind): (&str, &str),
        known: impl Iterator<Item = &'a str> + Clone,
    ) -> Result<usize, SettingError> {
        let Self { name, origin } = self;
        let exact = known.clone().position(|it| it == name);
        exact.or_else(|| known.clone().position(|it| same_as_variable(it, name))).ok_or_else(|| {
            let place = origin.as_ref().map_or(String::new(), |origin| format!("in {origin} "));
            let problem = format!("{place}names no {kind}; {}", suggest(name, known));
            SettingError::new(format!("{table}.{name}"), problem)
        })
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Name {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.name.cmp(&other.name)
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Self { name: String::deserialize(from)?, origin: key_origin() })
    }
}
