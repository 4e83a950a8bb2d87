use std::fmt;

/// The domains of AWS's partitions, each with its dual-stack one.
const DOMAINS: &[&str] = &[
    "amazonaws.com",
    "api.aws",
    "amazonaws.com.cn",
    "api.amazonwebservices.com.cn",
    "amazonaws.eu",
    "api.amazonwebservices.eu",
    "c2s.ic.gov",
    "api.aws.ic.gov",
    "sc2s.sgov.gov",
    "api.aws.scloud",
    "cloud.adc-e.uk",
    "api.cloud-aws.adc-e.uk",
    "csp.hci.ic.gov",
    "api.aws.hci.ic.gov",
];

/// The host in a URL, with its port unless that is the usual one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Host(String);

impl Host {
    /// Gives `None` for what is no URL, such as a queue's name.
    pub(super) fn of(url: &str) -> Option<Self> {
        let (scheme, rest) = url.split_once("://")?;
        let authority = rest.split(['/', '?', '#']).next()?;
        let host = authority.rsplit('@').next()?;
        let usual_port = if scheme.eq_ignore_ascii_case("http") { ":80" } else { ":443" };
        Some(Self(host.strip_suffix(usual_port).unwrap_or(host).to_ascii_lowercase()))
    }

    /// The region, if this is one of the names that AWS gives SQS.
    pub(super) fn aws_region(&self) -> Option<&str> {
        DOMAINS.iter().find_map(|domain| {
            let labels = self.0.trim_end_matches('.').strip_suffix(domain)?.strip_suffix('.')?;
            let region = match Vec::from_iter(labels.split('.'))[..] {
                ["sqs" | "sqs-fips", region]
                | [_, "sqs" | "sqs-fips", region, "vpce"]
                | [region, "queue"] => region,
                ["queue"] => "us-east-1",
                _ => return None,
            };
            is_region(region).then_some(region)
        })
    }

    /// Whether both are names for the same service.
    pub(super) fn matches(&self, other: &Self) -> bool {
        self == other || self.aws_region().is_some_and(|region| other.aws_region() == Some(region))
    }
}

/// The SDK makes a host of the region, so a label such as `s3-us-west-2` must not pass for one.
fn is_region(label: &str) -> bool {
    let Some((words, number)) = label.rsplit_once('-') else { return false };
    let Some((area, _)) = words.split_once('-') else { return false };
    (area.len() == 2 || area == "eusc")
        && words.bytes().all(|it| it.is_ascii_lowercase() || it == b'-')
        && number.parse::<u8>().is_ok()
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
