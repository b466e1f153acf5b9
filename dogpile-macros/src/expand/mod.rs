//! Code generation. What it generates builds a key and calls the core; it holds no cache logic.
//!
//! Users' compile time grows with each item, `async` block and `use` in it, so there are few.

mod call;
mod companions;
mod instrument;
mod load;
mod signature;
mod start;

pub(crate) use companions::placeholders;
pub(crate) use instrument::name_arguments;
use proc_macro2::{Span, TokenStream, TokenTree};
use quote::quote;
use syn::{AttrStyle, Attribute, Meta, parse_quote};

use crate::function::Function;
use crate::syntax::hidden;
use crate::{depth, key_lints};

// async fn f(a: A) -> R { body }
//
// async fn f(a: A) -> R { run((a,), f::start).await }
// async fn f_without_cache(a: A) -> R { body }
// impl f {
//     fn start(a: A, may_hit: bool) -> Started<R, impl Future> {
//         let call = match look_up(key) { Ok(result) => return Hit(result), Err(call) => call.with(options) };
//         Missed(call, f_without_cache(a))
//     }
//     fn invalidate(a: A) -> impl Future { invalidate((a,), f::start) }
// }
//
// Without companions, what `start` does and the body both stay in the function.
pub(crate) fn cached(function: &Function) -> TokenStream {
    let (private, call) = (private(function), hidden("call"));
    let go_on = if function.options.background { quote!(spawn) } else { quote!(run) };
    let (prepare, run) = if function.companions().is_some() {
        let start = start::deferred(function);
        (quote!(), quote!(#private::#go_on(#start)))
    } else {
        let body = load::body(function);
        (call::prepare(function), quote!(#call.#go_on(#body)))
    };
    let result = if function.is_plain() {
        quote!(#private::block_on(#run))
    } else if depth::is_too_deep(function) {
        quote!({ let #call = #run; #private::Boxer::of(&#call).pick().boxed(#call) }.await)
    } else {
        quote!(#run.await)
    };
    let (of_options, of_keys) = (&function.options.warnings, key_lints::warnings(function));
    let mut block = quote!(#(#of_options)* #(#of_keys)* #prepare #result);
    if function.boxed_body.is_some() {
        block = quote!(::std::boxed::Box::pin(async move { #block }));
    }
    let attrs = function.item.attrs.iter().map(shareable);
    let (vis, (renaming, sig)) = (&function.item.vis, instrument::signature(function));
    let companions = companions::all(function);
    quote! {
        #(#attrs)*
        #renaming
        #[allow(clippy::used_underscore_binding)]
        #vis #sig { #block }
        #companions
    }
}

fn private(function: &Function) -> TokenStream {
    let krate = function.krate();
    quote!(#krate::__private)
}

/// The tokens, with any error in them reported at `span`.
fn located(span: Span, tokens: TokenStream) -> TokenStream {
    let locate = |mut token: TokenTree| {
        token.set_span(token.span().located_at(span));
        token
    };
    tokens.into_iter().map(locate).collect()
}

/// The attribute as it can stand on the function and a companion both. An `expect` would be
/// fulfilled on only one of them.
fn shareable(attr: &Attribute) -> Attribute {
    let mut attr = Attribute { style: AttrStyle::Outer, ..attr.clone() };
    if let Meta::List(list) = &mut attr.meta
        && list.path.is_ident("expect")
    {
        list.path = parse_quote!(allow);
    }
    attr
}
