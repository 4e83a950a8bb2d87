use serde::de::{self, Expected, Unexpected};
use std::{error::Error, fmt};

/// Settings could not be loaded. It never repeats a value, which might be a password.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LoadError {
    origin: Option<String>,
    key: Option<String>,
    problem: String,
}

impl LoadError {
    pub(super) fn new(problem: impl Into<String>) -> Self {
        Self { origin: None, key: None, problem: problem.into() }
    }

    /// Says where the problem is, unless that is known more exactly already.
    pub(super) fn at(mut self, origin: Option<&str>) -> Self {
        self.origin = self.origin.or(origin.map(str::to_owned));
        self
    }

    /// Puts `name` before the key. Keys are spelled out only for an error, since doing it for
    /// every value costs a long key's length for each value below it.
    pub(super) fn under(mut self, name: &str) -> Self {
        self.key = Some(self.key.map_or_else(|| name.to_owned(), |key| format!("{name}.{key}")));
        self
    }

    /// The file or environment variable that is at fault.
    pub fn origin(&self) -> Option<&str> {
        self.origin.as_deref()
    }

    /// The key that is at fault, with dots between its parts.
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }
}

/// Points from `given` to the nearest of the `valid` names.
pub(crate) fn suggest<'a>(given: &str, valid: impl IntoIterator<Item = &'a str>) -> String {
    let given: String = given.to_lowercase().chars().take(100).collect();
    let valid: Vec<&str> = valid.into_iter().collect();
    match valid.iter().min_by_key(|name| strsim::damerau_levenshtein(&given, name)) {
        Some(nearest) => format!("did you mean `{nearest}`? (valid: {})", valid.join(", ")),
        None => "remove it".to_owned(),
    }
}

impl fmt::Display for LoadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.origin.iter().try_for_each(|origin| write!(f, "{origin}: "))?;
        self.key.iter().try_for_each(|key| write!(f, "`{key}` "))?;
        f.write_str(&self.problem)
    }
}

impl Error for LoadError {}

impl de::Error for LoadError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(format!("is not valid: {message}"))
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::invalid_value(found, expected)
    }

    fn invalid_value(_: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let expected = match expected.to_string().as_str() {
            "a duration" => "a duration such as `250ms`, `5s` or `1m 30s`".to_owned(),
            "usize" | "u64" => format!("a whole number from 0 to {}", u64::MAX),
            "u32" => format!("a whole number from 0 to {}", u32::MAX),
            "u16" => format!("a whole number from 0 to {}", u16::MAX),
            "a boolean" => "`true` or `false`".to_owned(),
            other if other.starts_with("struct ") => "a table of settings".to_owned(),
            other => other.to_owned(),
        };
        Self::new(format!("must be {expected}"))
    }

    fn unknown_variant(given: &str, valid: &'static [&'static str]) -> Self {
        Self::new(format!("has an unknown choice; {}", suggest(given, valid.iter().copied())))
    }

    fn unknown_field(given: &str, valid: &'static [&'static str]) -> Self {
        Self::new(format!("is not a setting; {}", suggest(given, valid.iter().copied())))
    }

    fn missing_field(field: &'static str) -> Self {
        Self::new(format!("needs `{field}`"))
    }
}
