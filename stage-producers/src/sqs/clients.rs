//! Which client reaches a queue. A URL can choose the region, but only the client's own settings
//! choose the endpoint, so no URL can draw credentials to a host.

use super::{
    api::{Api, Attributes},
    host::Host,
    plan::Plan,
};
use crate::broker::round_trip::RoundTrip;
use aws_config::meta::region::RegionProviderChain;
use aws_sdk_sqs::{
    Client,
    config::{
        BehaviorVersion, ConfigBag, Intercept, Region, RuntimeComponents,
        interceptors::BeforeTransmitInterceptorContextRef, retry::RetryConfig,
        timeout::TimeoutConfig,
    },
    error::BoxError,
};
use stage_core::Failure;
use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

/// They are kept between tries, since a client learns from its replies how far the clock is off.
pub(super) struct Clients {
    own: Route,
    /// For the other regions that the queues' URLs name.
    regional: Vec<Route>,
    timeout: Duration,
    round_trip: RoundTrip,
}

/// A client, and where its requests go.
#[derive(Clone)]
struct Route {
    client: Client,
    endpoint: Endpoint,
}

/// The SDK does not tell a client's endpoint, so it is read off the first request.
#[derive(Clone, Debug, Default)]
struct Endpoint(Arc<OnceLock<Option<Host>>>);

/// A queue that is known to exist.
pub(super) struct Found {
    pub(super) api: Api,
    pub(super) attributes: Attributes,
    route: Route,
}

impl Clients {
    /// Without a `client`, one is made from the environment.
    pub(super) async fn new(client: Option<Client>, plan: &Plan, round_trip: RoundTrip) -> Self {
        let client = match client {
            Some(client) => client,
            None => Box::pin(from_environment(region_of(&plan.queue))).await,
        };
        let queues = [&plan.queue].into_iter().chain(&plan.dead_letter_queue);
        let regions = queues.filter_map(|queue| region_of(queue));
        let regional = regions
            .filter(|region| client.config().region() != Some(region))
            .map(|region| Route::new(&client, Some(region)))
            .collect();
        Self { own: Route::new(&client, None), regional, timeout: plan.request_timeout, round_trip }
    }

    /// `queue` is a URL or a name. A name is looked up in the region of `beside`, if that is given.
    pub(super) async fn find(&self, queue: &str, beside: Option<&Found>) -> Result<Found, Failure> {
        let Some(host) = Host::of(queue) else {
            return self.find_by(beside.map_or(&self.own, |found| &found.route), queue).await;
        };
        let regional = self.regional.iter().find(|route| route.region() == host.aws_region());
        let route = regional.unwrap_or(&self.own);
        let mut failure = match self.find_by(route, queue).await {
            Ok(found) => return Ok(found),
            Err(failure) => failure,
        };
        let endpoint = route.endpoint.host();
        // An emulator may keep a queue under the client's region, whatever its URL says.
        let is_emulated = endpoint.is_some_and(|it| it.aws_region().is_none());
        if regional.is_some() && is_emulated && failure.is_permanent() {
            match self.find_by(&self.own, queue).await {
                Ok(found) => return Ok(found),
                Err(other) if !other.is_permanent() => failure = other,
                Err(_) => {}
            }
        }
        Err(with_mismatch(failure, &host, endpoint))
    }

    /// The requests on a queue that is not looked at first, which would need more permissions.
    pub(super) async fn api(&self, queue: &str) -> Result<Api, Failure> {
        let region = region_of(queue).filter(|it| Some(it.as_ref()) != self.own.region());
        let client = Route::new(&self.own.client, region).client;
        Api::new(client, queue, self.timeout, self.round_trip.clone()).await
    }

    async fn find_by(&self, route: &Route, queue: &str) -> Result<Found, Failure> {
        let api = Api::new(route.client.clone(), queue, self.timeout, self.round_trip.clone());
        let api = api.await?;
        Ok(Found { attributes: api.attributes().await?, api, route: route.clone() })
    }
}

impl Found {
    /// One queue has many URLs. Its ARN tells, or failing that its region, account and name.
    pub(super) fn is_same_queue(&self, other: &Self) -> bool {
        match (&self.attributes.arn, &other.attributes.arn) {
            (Some(own), Some(others)) => own == others,
            _ => self.route.region() == other.route.region() && self.api.path() == other.api.path(),
        }
    }
}

impl Route {
    /// The SDK's own retries and time limits would abandon polls, or hide one behind our timeout.
    fn new(client: &Client, region: Option<Region>) -> Self {
        let (given, endpoint) = (client.config(), Endpoint::default());
        let mut timeouts = TimeoutConfig::disabled().into_builder();
        if let Some(connect) = given.timeout_config().and_then(TimeoutConfig::connect_timeout) {
            timeouts = timeouts.connect_timeout(connect);
        }
        let config = (given.to_builder().region(region.or_else(|| given.region().cloned())))
            .retry_config(RetryConfig::disabled())
            .timeout_config(timeouts.build())
            .interceptor(endpoint.clone());
        Self { client: Client::from_conf(config.build()), endpoint }
    }

    fn region(&self) -> Option<&str> {
        self.client.config().region().map(Region::as_ref)
    }
}

impl Endpoint {
    fn host(&self) -> Option<&Host> {
        self.0.get()?.as_ref()
    }
}

impl Intercept for Endpoint {
    fn name(&self) -> &'static str {
        "StageEndpoint"
    }

    fn read_before_transmit(
        &self,
        context: &BeforeTransmitInterceptorContextRef<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        self.0.get_or_init(|| Host::of(context.request().uri()));
        Ok(())
    }
}

fn region_of(queue: &str) -> Option<Region> {
    Some(Region::new(Host::of(queue)?.aws_region()?.to_owned()))
}

/// Some sources of credentials need a region too. The queue's serves if the environment has none.
async fn from_environment(fallback: Option<Region>) -> Client {
    let mut loader = aws_config::defaults(BehaviorVersion::latest());
    if let Some(region) = fallback {
        loader = loader.region(RegionProviderChain::default_provider().or_else(region));
    }
    Client::new(&loader.load().await)
}

/// Adds to a failure that the requests did not go to the host in the URL, if that is so.
fn with_mismatch(failure: Failure, host: &Host, endpoint: Option<&Host>) -> Failure {
    let endpoint = match endpoint {
        Some(endpoint) if !endpoint.matches(host) => endpoint.to_string(),
        None if host.aws_region().is_none() => "the client's endpoint".to_owned(),
        _ => return failure,
    };
    let text = format!(
        "{failure}; the URL names the host {host}, but requests go to {endpoint}; to reach that \
         host, make it the endpoint, with AWS_ENDPOINT_URL or `Sqs::client`"
    );
    if failure.is_permanent() { Failure::permanent(text) } else { text.into() }
}
