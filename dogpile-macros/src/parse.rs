//! The attribute's options.

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::visit_mut::VisitMut;
use syn::{Error, Expr, Ident, LitStr, Path, Result, Token, Type, parenthesized, token};

use crate::precedence::Ungroup;
use crate::warning::Warning;
use crate::{literal, migration};

/// Every option, with an example of its use.
const OPTIONS: [(&str, &str); 31] = [
    ("ttl", "ttl = 5"),
    ("lock", "lock = 2"),
    ("wait", "wait = 30"),
    ("jitter", "jitter = 0.1"),
    ("jitter_fn", "jitter_fn = |ttl| ttl / 10"),
    ("stale", "stale = 60"),
    ("stale_fn", "stale_fn = |fresh| fresh * 2"),
    ("stale_on_error", "stale_on_error = false"),
    ("beta", "beta = 1.0"),
    ("background", "background"),
    ("max_loads", "max_loads = 8"),
    ("error_ttl", "error_ttl = 1"),
    ("clone_error", "clone_error = |error| error.kind().into()"),
    ("track_dependencies", "track_dependencies"),
    ("skip", "skip(db, self)"),
    ("key", "key = user.id"),
    ("namespace", "namespace = \"users\""),
    ("version", "version = 2"),
    ("hash_key", "hash_key"),
    ("should_cache", "should_cache = |value| value.is_some()"),
    ("ttl_from", "ttl_from = |token| token.lifetime"),
    ("tags", "tags = [\"users\"]"),
    ("region", "region = USERS"),
    ("codec", "codec = Json"),
    ("lossy", "lossy"),
    ("local", "local"),
    ("max_entries", "max_entries = 1000"),
    ("idle", "idle = 60"),
    ("in_impl", "in_impl"),
    ("companions", "companions = false"),
    ("crate", "crate = my_dogpile"),
];

const CONFLICTS: [[&str; 2]; 2] = [["jitter", "jitter_fn"], ["stale", "stale_fn"]];

#[derive(Default)]
pub(crate) enum Companions {
    #[default]
    Unset,
    Off,
    /// With another name than the function's, if there is one.
    On(Option<Ident>),
}

#[derive(Default)]
pub(crate) struct Options {
    /// Calls on `dogpile::Options`: a method and its argument.
    pub(crate) setters: Vec<(Ident, TokenStream)>,
    /// `ttl` or `idle` is an expression, which may differ from call to call.
    pub(crate) ttl_varies: bool,
    pub(crate) background: bool,
    pub(crate) skip: Vec<Ident>,
    pub(crate) key: Option<Expr>,
    pub(crate) namespace: Option<String>,
    pub(crate) version: Option<u64>,
    pub(crate) hash_key: bool,
    pub(crate) should_cache: Option<Expr>,
    pub(crate) ttl_from: Option<Expr>,
    pub(crate) clone_error: Option<TokenStream>,
    pub(crate) region: Option<Expr>,
    pub(crate) codec: Option<Type>,
    pub(crate) lossy: bool,
    pub(crate) local: bool,
    pub(crate) max_entries: Option<TokenStream>,
    pub(crate) idle: Option<TokenStream>,
    pub(crate) in_impl: bool,
    pub(crate) companions: Companions,
    pub(crate) krate: Option<Path>,
    /// The options that are given, in order.
    pub(crate) given: Vec<Ident>,
    pub(crate) warnings: Vec<Warning>,
}

/// The options that could be read, and the first mistake.
pub(crate) fn options(tokens: TokenStream) -> (Options, Result<()>) {
    let (mut options, mut result) = (Options::default(), Ok(()));
    let parser = |input: ParseStream<'_>| {
        while !input.is_empty() {
            let parsed = options.parse_one(input).and_then(|()| {
                let ended = input.is_empty() || input.peek(Token![,]);
                if ended { Ok(()) } else { Err(input.error("expected a comma between options")) }
            });
            result = result.clone().and(parsed);
            while !input.is_empty() && input.parse::<Option<Token![,]>>()?.is_none() {
                input.parse::<TokenTree>()?;
            }
        }
        Ok(())
    };
    let ended = parser.parse2(tokens);
    (options, result.and(ended))
}

impl Options {
    fn parse_one(&mut self, input: ParseStream<'_>) -> Result<()> {
        let name = Ident::parse_any(input)
            .map_err(|error| Error::new(error.span(), "expected an option, such as `ttl = 5`"))?;
        let &(option, example) =
            OPTIONS.iter().find(|(option, _)| name == option).ok_or_else(|| unknown(&name))?;
        self.check_against_earlier(&name)?;
        self.given.push(name.clone());
        let misuse = || Error::new(name.span(), format!("write `{name}` like this: `{example}`"));
        let equals = || input.parse::<Token![=]>().map_err(|_| misuse());
        let value = || {
            let mut expr = equals().and_then(|_| input.parse())?;
            Ungroup.visit_expr_mut(&mut expr);
            Ok::<_, Error>(expr)
        };
        let flag = || {
            if input.peek(Token![=]) {
                literal::boolean(&value()?).ok_or_else(misuse)
            } else {
                Ok(true)
            }
        };
        match option {
            "ttl" | "lock" | "wait" | "stale" | "idle" | "error_ttl" => {
                let value = value()?;
                self.warnings.extend(literal::months_for_minutes(&name, &value));
                self.ttl_varies |= matches!(option, "ttl" | "idle") && !literal::is_literal(&value);
                match (option, literal::duration(&name, &value)?) {
                    ("idle", idle) => self.idle = Some(idle),
                    (_, duration) => self.set(option, duration),
                }
            }
            "jitter" | "beta" => self.set(option, literal::factor(&name, &value()?)?),
            "stale_on_error" | "track_dependencies" if !input.peek(Token![=]) => {
                self.set(option, quote!(true))
            }
            "stale_on_error" | "track_dependencies" => {
                self.set(option, value()?.into_token_stream())
            }
            "jitter_fn" | "stale_fn" => self.set(option, owning(&value()?)),
            "clone_error" => self.clone_error = Some(owning(&value()?)),
            "max_loads" => {
                self.set(option, literal::bound(&name, &value()?, "8; leave it out for no limit")?)
            }
            "tags" => match &value()? {
                // One by one, so that they may differ in type.
                Expr::Array(tags) => {
                    tags.elems.iter().for_each(|tag| self.set("tag", quote!(&(#tag))))
                }
                Expr::Lit(_) => return Err(misuse()),
                tags @ (Expr::Path(_) | Expr::Field(_)) => self.set(option, quote!(#tags.iter())),
                tags => self.set(option, tags.into_token_stream()),
            },
            "skip" if input.peek(token::Paren) => {
                let names;
                parenthesized!(names in input);
                self.skip.extend(names.parse_terminated(Ident::parse_any, Token![,])?);
            }
            "background" => self.background = flag()?,
            "hash_key" => self.hash_key = flag()?,
            "lossy" => self.lossy = flag()?,
            "local" => self.local = flag()?,
            "max_entries" => {
                let example = "1000; leave it out for the region's bounds alone";
                self.max_entries = Some(literal::bound(&name, &value()?, example)?);
            }
            "in_impl" => self.in_impl = flag()?,
            "key" => self.key = Some(value()?),
            "should_cache" => self.should_cache = Some(value()?),
            "ttl_from" => self.ttl_from = Some(value()?),
            "region" => self.region = Some(value()?),
            "namespace" => self.namespace = Some(literal::namespace(&value()?)?),
            "version" => self.version = Some(literal::version(&value()?)?),
            "codec" => self.codec = Some(equals().and_then(|_| input.parse())?),
            "companions" => {
                let value = value()?;
                self.companions = match literal::boolean(&value) {
                    Some(false) => Companions::Off,
                    Some(true) => Companions::On(None),
                    None => Companions::On(Some(
                        syn::parse2(value.into_token_stream()).map_err(|_| misuse())?,
                    )),
                };
            }
            "crate" => {
                equals()?;
                self.krate = Some(match input.parse::<Option<LitStr>>()? {
                    Some(text) => text.parse()?,
                    None => input.parse()?,
                });
            }
            _ => return Err(misuse()),
        }
        Ok(())
    }

    fn set(&mut self, method: &str, argument: TokenStream) {
        self.setters.push((Ident::new(method, Span::call_site()), argument));
    }

    pub(crate) fn has(&self, option: &str) -> bool {
        self.given.iter().any(|name| name == option)
    }

    /// Where the last of these options stands.
    pub(crate) fn span_of(&self, options: &[&str]) -> Span {
        let last = self.given.iter().rfind(|name| options.iter().any(|option| name == option));
        last.map_or_else(Span::call_site, Ident::span)
    }

    fn check_against_earlier(&self, name: &Ident) -> Result<()> {
        if self.given.contains(name) {
            return Err(Error::new(name.span(), format!("`{name}` is given twice; remove one")));
        }
        let is_given = |option: &&str| name == option || self.given.iter().any(|it| it == option);
        match CONFLICTS.iter().find(|pair| pair.iter().all(is_given)) {
            Some([a, b]) => {
                Err(Error::new(name.span(), format!("`{a}` and `{b}` conflict; keep one of them")))
            }
            None => Ok(()),
        }
    }
}

/// A function that outlives its call, so a closure takes what it names.
fn owning(function: &Expr) -> TokenStream {
    match function {
        Expr::Closure(closure) if closure.capture.is_none() => quote!(move #closure),
        function => function.into_token_stream(),
    }
}

fn unknown(name: &Ident) -> Error {
    let (typed, names) = (name.to_string(), OPTIONS.map(|(option, _)| option));
    if let Some(advice) = migration::advice(&typed) {
        return Error::new(name.span(), format!("unknown option `{name}`; {advice}"));
    }
    let distance = |option: &&str| strsim::damerau_levenshtein(option, &typed);
    let nearest = names
        .into_iter()
        .min_by_key(distance)
        .filter(|option| distance(option) <= 1 + option.len() / 3);
    let advice =
        match nearest.or_else(|| names.into_iter().find(|option| typed.starts_with(option))) {
            Some(option) => format!("did you mean `{option}`?"),
            None => format!("the options are {}", names.join(", ")),
        };
    Error::new(name.span(), format!("unknown option `{name}`; {advice}"))
}
