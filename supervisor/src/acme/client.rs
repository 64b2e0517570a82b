//! The conversation with the authority. This process alone has an async runtime, which its library needs.

use std::os::unix::net::UnixStream;
use std::time::Duration;

use instant_acme::{
    Account, AuthorizationStatus, CertificateIdentifier, ChallengeStatus, ChallengeType, Error, Identifier,
    Key, NewOrder, Order, OrderStatus, RetryPolicy,
};
use rcgen::{CertificateParams, DistinguishedName, KeyPair};
use shared::cli::{self, Context};
use tokio::runtime::{self, Runtime};

use super::connector::Connector;
use super::https::{self, Https};
use super::job::{Job, Report};
use super::schedule::{self, Failure, Task};
use super::store;

/// For the validation, and again for the issuance.
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(180));

/// How soon to ask again an authority that offers no renewal information.
const DAY: u64 = 24 * 60 * 60;

/// The waits between them add up to about ten seconds.
const MAX_RESUMPTIONS_OF_UNKNOWN: u32 = 3;

type Result<T> = std::result::Result<T, Error>;

pub struct Client<'a> {
    job: Job,
    https: Https,
    reports: &'a UnixStream,
    runtime: Runtime,
}

impl<'a> Client<'a> {
    /// Does all that needs files or new descriptors, so that the sandbox can follow.
    pub fn new(job: Job, connector: Connector, reports: &'a UnixStream) -> cli::Result<Self> {
        let https = Https::new(connector, https::roots(job.options.root.as_deref())?);
        let runtime = runtime::Builder::new_current_thread().enable_all().build();
        Ok(Self { job, https, reports, runtime: runtime.context("cannot start the client")? })
    }

    /// Gives the final report.
    pub fn run(&self) -> Report {
        let outcome = match self.job.task {
            Task::Order => self.runtime.block_on(self.obtain()),
            Task::Ask => self.runtime.block_on(self.ask()),
        };
        outcome.unwrap_or_else(|error| Report::Failed(self.failure(error)))
    }

    fn failure(&self, error: Error) -> Failure {
        let cause = error.to_string().replace("API error", "the authority says");
        Failure {
            retry_after: self.https.retry_after(),
            is_refusal: is_refusal(&error),
            ..Failure::new(cause)
        }
    }

    async fn ask(&self) -> Result<Report> {
        let unadvised = Report::Advised { window: None, ask_again_in: DAY };
        let Some(held) = self.held() else { return Ok(unadvised) };
        // The request is not signed, so the account's URL plays no part.
        let (key, directory) = (self.job.account_key.clone_key(), self.job.options.directory.to_string());
        let builder = Account::builder_with_http(Box::new(self.https.clone()));
        match builder.from_parts(String::new(), key, directory).await?.renewal_info(&held).await {
            Ok((info, wait)) => {
                let times = [info.suggested_window.start, info.suggested_window.end];
                let window = times.map(|time| time.unix_timestamp().try_into().unwrap_or(0));
                Ok(Report::Advised { window: Some(window.into()), ask_again_in: wait.as_secs() })
            }
            Err(Error::Unsupported(_)) => Ok(unadvised),
            Err(error) => Err(error),
        }
    }

    async fn obtain(&self) -> Result<Report> {
        let account = match self.account().await {
            Ok(account) => account,
            Err(error) => return Ok(Report::Failed(Failure { is_general: true, ..self.failure(error) })),
        };
        let (order, key) = match &self.job.order {
            Some(placed) => (account.order(placed.url.clone()).await, placed.key.clone()),
            None => {
                let key = store::new_key().map_err(other)?;
                let order = match self.place(&account).await {
                    Ok(order) => order,
                    Err(error) => {
                        let names = refused_names(&error, &self.job.names);
                        return Ok(Report::Failed(Failure { names, ..self.failure(error) }));
                    }
                };
                let placed = schedule::Order::new(order.url().into(), key.clone(), self.job.names.clone());
                Report::Ordered(placed).send(self.reports);
                (Ok(order), key)
            }
        };
        let abandon = || Report::Abandoned.send(self.reports);
        let mut order = order.inspect_err(|error| self.is_final(error).then(abandon).unwrap_or_default())?;
        match self.complete(&mut order, &key).await {
            Ok(chain) => Ok(Report::Issued { chain }),
            Err(error) if self.is_final(&error) || order.state().status == OrderStatus::Invalid => {
                abandon();
                failed_challenges(&account, &order).await.map(Report::Failed).ok_or(error)
            }
            Err(error) => Err(error),
        }
    }

    /// Whether the order is past saving. Let's Encrypt's replicas may not know of a new order or certificate yet.
    fn is_final(&self, error: &Error) -> bool {
        let is_unknown = matches!(error, Error::Api(problem) if problem.status == Some(404));
        let resumptions = self.job.order.as_ref().map_or(0, |order| order.resumptions);
        is_refusal(error) && (!is_unknown || resumptions >= MAX_RESUMPTIONS_OF_UNKNOWN)
    }

    /// Finds the account by its key, or makes it, so nothing but the key has to be kept.
    async fn account(&self) -> Result<Account> {
        let Job { account_key, options, .. } = &self.job;
        let key = (Key::from_pkcs8_der(account_key.clone_key())?, account_key.clone_key().into());
        let builder = Account::builder_with_http(Box::new(self.https.clone()));
        let (account, _) = builder.create_from_key(key, options.directory.to_string()).await?;
        if let Some(address) = &options.contact {
            account.update_contacts(&[&format!("mailto:{address}")]).await?;
        }
        Ok(account)
    }

    async fn place(&self, account: &Account) -> Result<Order> {
        let names: Vec<_> = self.job.names.iter().cloned().map(Identifier::Dns).collect();
        // Naming the old certificate exempts a renewal from rate limits. But the authority may not know the
        // field, or may hold that the certificate has been replaced already or belongs to another account.
        if let Some(held) = self.held() {
            match account.new_order(&NewOrder::new(&names).replaces(held)).await {
                Err(error @ Error::Api(_)) if !is_refusal(&error) => return Err(error),
                Err(_) if self.https.retry_after().is_none() => {}
                outcome => return outcome,
            }
        }
        account.new_order(&NewOrder::new(&names)).await
    }

    /// Takes an order from any state to its chain of certificates.
    async fn complete(&self, order: &mut Order, key: &str) -> Result<String> {
        if order.state().status == OrderStatus::Pending {
            self.answer_challenges(order).await?;
            order.poll_ready(&POLLING).await?;
        }
        if order.state().status == OrderStatus::Ready {
            let request = self.signing_request(key).map_err(other).inspect_err(|_| {
                Report::Abandoned.send(self.reports);
            })?;
            order.finalize_csr(&request).await?;
        }
        order.poll_certificate(&POLLING).await
    }

    async fn answer_challenges(&self, order: &mut Order) -> Result<()> {
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status != AuthorizationStatus::Pending {
                continue;
            }
            let challenge = authorization.challenge(ChallengeType::Http01);
            let mut challenge =
                challenge.ok_or_else(|| other("the authority offers no HTTP-01 challenge"))?;
            if !self.job.challenges.publish(challenge.key_authorization().as_str()) {
                return Err(other("the authority's tokens are too long or too many"));
            }
            if challenge.status == ChallengeStatus::Pending {
                challenge.set_ready().await?;
            }
        }
        Ok(())
    }

    fn signing_request(&self, key: &str) -> std::result::Result<Vec<u8>, rcgen::Error> {
        let mut params = CertificateParams::new(self.job.names.clone())?;
        params.distinguished_name = DistinguishedName::new();
        Ok(params.serialize_request(&KeyPair::from_pem(key)?)?.der().to_vec())
    }

    fn held(&self) -> Option<CertificateIdentifier<'_>> {
        let held = self.job.held.as_ref()?;
        Some(CertificateIdentifier::new(held.authority_key.as_deref()?.into(), held.serial.as_slice().into()))
    }
}

/// Which names were not validated, and why. The order itself says only that one was not.
async fn failed_challenges(account: &Account, order: &Order) -> Option<Failure> {
    let mut order = account.order(order.url().to_owned()).await.ok()?;
    let (mut authorizations, mut names, mut causes) = (order.authorizations(), Vec::new(), Vec::new());
    while let Some(Ok(authorization)) = authorizations.next().await {
        if let Some(problem) = authorization.challenges.iter().find_map(|challenge| challenge.error.as_ref())
        {
            let name = authorization.identifier().to_string();
            causes.push(format!("{problem}; check that port 80 of {name} leads to this server"));
            names.push(name);
        }
    }
    let cause = causes.first()?.replace("API error", "the authority says");
    Some(Failure { names, ..Failure::new(cause) })
}

/// Those of `names` for which the authority has refused an order. Not every authority lists them, so its text counts.
fn refused_names(error: &Error, names: &[String]) -> Vec<String> {
    let text = if is_refusal(error) { error.to_string().to_ascii_lowercase() } else { String::new() };
    let words = text.split(|character: char| !character.is_ascii_alphanumeric() && !".-".contains(character));
    let words: Vec<_> = words.map(|word| word.trim_matches('.')).collect();
    names.iter().filter(|name| words.contains(&name.as_str())).cloned().collect()
}

/// Whether asking the same again would be refused again.
fn is_refusal(error: &Error) -> bool {
    let Error::Api(problem) = error else { return false };
    let is_transient = problem.r#type.as_deref().is_some_and(|kind| kind.ends_with(":badNonce"));
    matches!(problem.status, Some(400..=428 | 430..=499)) && !is_transient
}

fn other(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::Other(cause.into())
}
