//! The rules for subjects and names. Each check gives what is wrong, as the rest of a sentence.

/// A server closes the connection over a protocol line of more than 4,096 bytes.
const LONGEST_SUBJECT: usize = 3900;
const LONGEST_NAME: usize = 255;

fn is_blank(character: char) -> bool {
    character.is_whitespace() || character.is_control()
}

/// For a subject that may have wildcards.
pub(super) fn check_filter(subject: &str) -> Result<(), &'static str> {
    if subject.len() > LONGEST_SUBJECT {
        Err("is too long; use at most 3,900 bytes")
    } else if subject.contains(is_blank) {
        Err("has a space or a control character; leave those out")
    } else if subject.split('.').any(str::is_empty) {
        Err("has an empty part; write it like `orders.new`")
    } else {
        Ok(())
    }
}

/// For a subject to publish to.
pub(super) fn check_destination(subject: &str) -> Result<(), &'static str> {
    check_filter(subject)?;
    if subject.split('.').any(|part| matches!(part, "*" | ">")) {
        Err("has a wildcard; name one subject")
    } else if ["$JS.", "$JSC.", "$NRG.", "$SYS."].iter().any(|it| subject.starts_with(it)) {
        Err("would be a command to the server; name a subject of a stream")
    } else {
        Ok(())
    }
}

/// For the name of a stream or a consumer, which becomes one part of a subject.
pub(super) fn check_name(name: &str) -> Result<(), &'static str> {
    if name.is_empty() || name.len() > LONGEST_NAME {
        Err("must have 1 to 255 bytes")
    } else if name.contains(is_blank) || name.contains(['.', '*', '>', '/', '\\']) {
        Err("has a space or one of `. * > / \\`; leave those out")
    } else {
        Ok(())
    }
}

pub(super) fn matches(filter: &str, subject: &str) -> bool {
    let mut parts = subject.split('.');
    for wanted in filter.split('.') {
        match parts.next() {
            Some(_) if wanted == ">" => return true,
            Some(part) if wanted == "*" || wanted == part => {}
            _ => return false,
        }
    }
    parts.next().is_none()
}
