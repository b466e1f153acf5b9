//! The private companion that builds the key and the options, for the function and all the others.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::Ident;

use super::signature::Signature;
use super::{call, load, private};
use crate::function::Function;
use crate::syntax::{hidden, mentions};

/// As many as the core's `Start` is implemented for.
const MAX_ARGUMENTS_IN_A_TUPLE: usize = 8;

fn name(function: &Function) -> Option<Ident> {
    let base = function.companions()?;
    Some(if function.is_method {
        format_ident!("{}_dogpile_start", base)
    } else {
        format_ident!("__start")
    })
}

pub(super) fn define(
    function: &Function,
    signature: &Signature,
    attrs: Option<&TokenStream>,
) -> TokenStream {
    let [call, may_hit] = ["call", "dogpile_may_hit"].map(hidden);
    let (private, name, output) = (private(function), name(function), &function.output);
    let body = if function.options.background {
        quote!(::core::ops::FnOnce() -> #private::Task<#output>)
    } else if function.is_judged() {
        quote!(::core::future::Future<Output = #private::Judged<#output>>)
    } else {
        quote!(::core::future::Future<Output = #output>)
    };
    // In a trait, callers see only the bounds that are written, so `Send` must be one.
    let promises_send =
        function.boxed_body.is_some() && mentions(&function.item.sig.output, &hidden("Send"));
    let send = promises_send.then(|| quote!(::core::marker::Send+));
    let mut signature = signature.clone();
    signature.inputs.extend(quote!(#may_hit: ::core::primitive::bool));
    let signature = signature.returning(&quote!(#private::Started<#output, impl #send #body>));
    let (prepare, load) = (call::prepare(function), load::body(function));
    quote! {
        #attrs
        #[doc(hidden)]
        #[inline(always)]
        fn #name #signature { #prepare #private::Started::Missed(#call, #load) }
    }
}

/// `f::start::<T>`
fn path(function: &Function) -> TokenStream {
    let (name, base) = (name(function), function.companions());
    let owner = if function.is_method { quote!(Self) } else { quote!(#base) };
    let generics = function.parameters();
    quote!(#owner::#name::<#(#generics),*>)
}

/// `f::start(a, b, may_hit)`
pub(super) fn call(function: &Function, may_hit: &impl ToTokens) -> TokenStream {
    let (path, arguments) = (path(function), load::arguments(function, None));
    quote!(#path(#arguments #may_hit))
}

/// `(a, b), f::start`, for the core to call later.
pub(super) fn deferred(function: &Function) -> TokenStream {
    if function.arguments.len() > MAX_ARGUMENTS_IN_A_TUPLE {
        let may_hit = hidden("dogpile_may_hit");
        let start = call(function, &may_hit);
        let private = private(function);
        return quote!((), #private::once(move |#may_hit| #start));
    }
    let (path, arguments) = (path(function), load::arguments(function, None));
    quote!((#arguments), #path)
}
