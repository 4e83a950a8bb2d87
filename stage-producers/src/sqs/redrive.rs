/// What a queue does with a message that it has delivered too often.
pub(super) enum Redrive {
    /// It has no redrive policy.
    Never,
    /// It moves the message to the queue with this name, in its own account and region.
    To(String),
    /// It may have a policy, but that cannot be read.
    Unknown,
}

impl Redrive {
    /// Reads the attribute `RedrivePolicy`.
    pub(super) fn parse(attribute: Option<&str>) -> Self {
        let Some(text) = attribute.filter(|text| !text.is_empty()) else { return Self::Never };
        let policy: serde_json::Value = serde_json::from_str(text).unwrap_or_default();
        match policy["deadLetterTargetArn"].as_str().and_then(|arn| arn.rsplit_once(':')) {
            Some((_, name)) if !name.is_empty() => Self::To(name.into()),
            _ => Self::Unknown,
        }
    }
}
