//! Requests that name the type of their reply.

/// A request, and how to take its `Reply` out of the `Answer` that comes over the wire.
#[derive(Clone)]
pub struct Call<Request, Answer, Reply> {
    pub request: Request,
    pub reader: Reader<Answer, Reply>,
}

pub struct Reader<Answer, Reply>(fn(Answer) -> Option<Reply>);

/// Only a faulty peer causes this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the answer is not of the kind that was asked for")]
pub struct WrongAnswer;

impl<Request, Answer, Reply> Call<Request, Answer, Reply> {
    pub(crate) fn new(request: Request, read: fn(Answer) -> Option<Reply>) -> Self {
        Self { request, reader: Reader(read) }
    }

    pub fn map_request<Outer>(self, wrap: impl FnOnce(Request) -> Outer) -> Call<Outer, Answer, Reply> {
        Call { request: wrap(self.request), reader: self.reader }
    }
}

impl<Answer, Reply> Reader<Answer, Reply> {
    pub fn read(self, answer: Answer) -> Result<Reply, WrongAnswer> {
        self.0(answer).ok_or(WrongAnswer)
    }
}

impl<Answer, Reply> Clone for Reader<Answer, Reply> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<Answer, Reply> Copy for Reader<Answer, Reply> {}

/// Each line is a function that makes a `$call`: its request, and the answers that it takes.
macro_rules! calls {
    ($call:ident: $(
        $(#[$about:meta])*
        $name:ident($($argument:ident: $type:ty),*) -> $reply:ty = $request:expr, $($answer:pat => $value:expr),+;
    )*) => {$(
        $(#[$about])*
        pub fn $name($($argument: $type),*) -> $call<$reply> {
            $crate::Call::new($request, |answer| match answer {
                $($answer => Some($value),)+
                _ => None,
            })
        }
    )*};
}

pub(crate) use calls;
