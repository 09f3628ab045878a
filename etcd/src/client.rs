//! Calls to whichever etcd member answers. Any call may be carried out twice, or late.

use std::sync::Arc;
use std::time::Duration;

use http::uri::PathAndQuery;
use parking_lot::Mutex;
use prost::Message;
use stripefs_wire::ClusterId;
use tokio::time::{Instant, sleep_until, timeout};
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, Request, Status};
use tonic_prost::ProstCodec;

use crate::api::{self, AuthenticateRequest, AuthenticateResponse, KeyValue, RangeRequest, RangeResponse};
use crate::{Error, Result};

/// About as long as etcd takes to miss its leader. It doubles once every member has been tried.
const FIRST_PATIENCE: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);
const MAX_REPLY_BYTES: usize = 64 << 20;

#[derive(Default)]
pub struct Settings {
    /// Each is `host:port`.
    pub members: Vec<String>,
    pub tls: Option<Tls>,
    /// A user and a password.
    pub login: Option<(String, String)>,
}

/// All in PEM.
pub struct Tls {
    pub authority: Vec<u8>,
    /// A certificate and its key.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
}

pub struct Client {
    members: Vec<Endpoint>,
    login: Option<(String, String)>,
    prefix: String,
    link: Mutex<Link>,
}

/// One member, for questions that are about it or must not be repeated.
pub(crate) struct Member<'a> {
    client: &'a Client,
    pub endpoint: &'a Endpoint,
    link: Link,
}

#[derive(Clone)]
struct Link {
    /// Counts the changes of member.
    turn: usize,
    channel: Channel,
    token: Option<AsciiMetadataValue>,
}

/// The innermost cause says most.
pub(crate) fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    cause.downcast_ref::<Status>().map_or_else(|| cause.to_string(), |status| status.message().into())
}

impl Client {
    /// Connects to nothing yet.
    pub fn new(Settings { members, tls, login }: Settings, cluster: ClusterId) -> Result<Arc<Self>> {
        let endpoint = |member: &String| match &tls {
            None => Endpoint::from_shared(format!("http://{member}")),
            Some(Tls { authority, identity }) => {
                let host =
                    member.rsplit_once(':').map_or(&**member, |(host, _)| host).trim_matches(['[', ']']);
                let mut config =
                    ClientTlsConfig::new().domain_name(host).ca_certificate(Certificate::from_pem(authority));
                if let Some((certificate, key)) = identity {
                    config = config.identity(Identity::from_pem(certificate, key));
                }
                Endpoint::from_shared(format!("https://{member}"))?.tls_config(config)
            }
        };
        let members = members.iter().map(endpoint).collect::<std::result::Result<Vec<_>, _>>();
        let members = members
            .map_err(|error| Error::Refused(format!("the settings cannot be used: {}", describe(&error))))?;
        let channel = members.first().ok_or(Error::Unreachable("no member is named".into()))?.connect_lazy();
        let link = Mutex::new(Link { turn: 0, channel, token: None });
        Ok(Arc::new(Self { members, login, prefix: format!("/stripefs/{cluster}/"), link }))
    }

    pub(crate) fn key(&self, name: impl std::fmt::Display) -> String {
        format!("{}{name}", self.prefix)
    }

    pub(crate) async fn call<Question, Answer>(
        &self,
        method: &'static str,
        question: Question,
    ) -> Result<Answer>
    where
        Question: Message + Clone + 'static,
        Answer: Message + Default + 'static,
    {
        let (deadline, mut slow_tries) = (Instant::now() + PATIENCE, 0);
        loop {
            let (link, began) = (self.link.lock().clone(), Instant::now());
            let patience = FIRST_PATIENCE * (1 << (slow_tries / self.members.len()));
            let status = match timeout(patience, self.call_once(link.clone(), method, question.clone())).await
            {
                Ok(Ok(answer)) => return Ok(answer),
                Ok(Err(status)) => status,
                Err(_) => {
                    slow_tries += 1;
                    Status::deadline_exceeded("timed out")
                }
            };
            let may_pass = match status.code() {
                Code::ResourceExhausted => !status.message().contains("space"),
                // A token is spoilt by any change of users or roles.
                Code::InvalidArgument => link.token.is_some() && status.message().contains("auth"),
                Code::PermissionDenied
                | Code::FailedPrecondition
                | Code::NotFound
                | Code::OutOfRange
                | Code::Unimplemented => false,
                _ => true,
            };
            if !may_pass {
                return Err(Error::Refused(describe(&status)));
            }
            self.move_on(link.turn);
            if Instant::now() >= deadline {
                return Err(Error::Unreachable(describe(&status)));
            }
            sleep_until(began + RETRY_INTERVAL).await;
        }
    }

    /// With a new connection, since one to a machine that was cut off never fails.
    fn move_on(&self, from_turn: usize) {
        let link = &mut *self.link.lock();
        if link.turn == from_turn {
            let turn = from_turn + 1;
            *link =
                Link { turn, channel: self.members[turn % self.members.len()].connect_lazy(), token: None };
        }
    }

    async fn call_once<Question, Answer>(
        &self,
        mut link: Link,
        method: &'static str,
        question: Question,
    ) -> std::result::Result<Answer, Status>
    where
        Question: Message + 'static,
        Answer: Message + Default + 'static,
    {
        if self.log_in(&mut link).await? {
            self.link.lock().token.clone_from(&link.token);
        }
        send(&link, method, question).await
    }

    /// Returns whether the link needed a token.
    async fn log_in(&self, link: &mut Link) -> std::result::Result<bool, Status> {
        let Some((name, password)) = self.login.clone().filter(|_| link.token.is_none()) else {
            return Ok(false);
        };
        let AuthenticateResponse { token } =
            send(link, api::AUTHENTICATE, AuthenticateRequest { name, password }).await?;
        link.token = Some(token.parse().map_err(|_| Status::internal("the token is not text"))?);
        Ok(true)
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = Member<'_>> {
        self.members.iter().map(|endpoint| Member {
            client: self,
            endpoint,
            link: Link { turn: 0, channel: endpoint.connect_lazy(), token: None },
        })
    }

    /// The entry, if there is one, and the revision that etcd is at.
    pub(crate) async fn get(&self, key: String) -> Result<(Option<KeyValue>, i64)> {
        let mut found: RangeResponse =
            self.call(api::RANGE, RangeRequest { key, ..RangeRequest::default() }).await?;
        Ok((found.kvs.pop(), found.header.revision))
    }

    /// The next page of `unread`, which is moved on past it. An empty page is the last.
    pub(crate) async fn next_page(&self, unread: &mut RangeRequest) -> Result<Vec<KeyValue>> {
        if unread.key == unread.range_end {
            return Ok(Vec::new());
        }
        let found: RangeResponse = self.call(api::RANGE, unread.clone()).await?;
        unread.key = match found.kvs.last() {
            Some(last) if found.more => format!("{}\0", last.key),
            _ => unread.range_end.clone(),
        };
        Ok(found.kvs)
    }
}

impl Member<'_> {
    pub async fn log_in(&mut self) -> std::result::Result<(), Status> {
        self.client.log_in(&mut self.link).await.map(drop)
    }

    /// Once, and with no deadline.
    pub async fn ask<Question, Answer>(
        &self,
        method: &'static str,
        question: Question,
    ) -> std::result::Result<Answer, Status>
    where
        Question: Message + 'static,
        Answer: Message + Default + 'static,
    {
        send(&self.link, method, question).await
    }
}

async fn send<Question, Answer>(
    link: &Link,
    method: &'static str,
    question: Question,
) -> std::result::Result<Answer, Status>
where
    Question: Message + 'static,
    Answer: Message + Default + 'static,
{
    let mut grpc = tonic::client::Grpc::new(link.channel.clone()).max_decoding_message_size(MAX_REPLY_BYTES);
    grpc.ready().await.map_err(|error| Status::unavailable(describe(&error)))?;
    let mut request = Request::new(question);
    if let Some(token) = &link.token {
        request.metadata_mut().insert("token", token.clone());
    }
    Ok(grpc.unary(request, PathAndQuery::from_static(method), ProstCodec::default()).await?.into_inner())
}
