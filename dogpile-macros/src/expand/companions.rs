//! The companions: on an empty enum for a free function, and as siblings for a method.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::{FnArg, Generics, Ident, Signature, parse_quote};

use super::call::{self, Role};
use super::{core, load, private, shareable};
use crate::function::{Function, Kind};
use crate::syntax::{TypeFacts, arguments_of, hidden, mentions};

struct Companion {
    name: &'static str,
    doc: &'static str,
    signature: Signature,
    body: TokenStream,
}

pub(super) fn all(function: &Function) -> TokenStream {
    emit(function, None)
}

/// The same items with bodies that cannot fail to compile, for use beside an error.
pub(crate) fn placeholders(function: &Function) -> TokenStream {
    let output = TypeFacts::of(&function.output);
    if output.has_impl_trait {
        quote!()
    } else {
        emit(function, Some(quote!(::core::unreachable!())))
    }
}

fn emit(function: &Function, placeholder: Option<TokenStream>) -> TokenStream {
    let (Some(base), Some(without_cache)) = (function.companions(), function.without_cache())
    else {
        return quote!();
    };
    let (item, vis, name) = (&function.item, &function.item.vis, function.name());
    let is_inherited = |attr: &&syn::Attribute| {
        let hides = attr.path().is_ident("doc") && mentions(attr, &hidden("hidden"));
        hides
            || ["cfg", "allow", "expect", "warn", "deny"]
                .iter()
                .any(|name| attr.path().is_ident(name))
    };
    let attrs: TokenStream = item
        .attrs
        .iter()
        .filter(is_inherited)
        .map(|attr| shareable(attr).into_token_stream())
        .collect();

    let mut signature = Signature { ident: without_cache, ..item.sig.clone() };
    for (input, argument) in signature.inputs.iter_mut().zip(&function.arguments) {
        if let FnArg::Typed(input) = input {
            input.attrs.extend(function.allow_unused(argument));
        }
    }
    let body = placeholder.as_ref().map_or(item.block.to_token_stream(), |body| quote!({ #body }));
    let unused = placeholder.as_ref().map(|_| quote!(#[allow(unused)]));
    let doc = format!("Runs the body of `{name}`, and touches no cache.");
    let holder = quote! {
        #[doc = #doc]
        #attrs
        #unused
        #[allow(clippy::extra_unused_type_parameters)]
        #[allow(dead_code, clippy::missing_errors_doc, clippy::missing_panics_doc, clippy::unused_async, clippy::doc_markdown)]
        #vis #signature #body
    };

    let items = list(function).into_iter().map(|Companion { name: own, doc, mut signature, body }| {
        signature.ident = if function.is_method() { format_ident!("{}_{own}", base) } else { format_ident!("{own}") };
        let (doc, body) = (doc.replace("{f}", &name), placeholder.as_ref().unwrap_or(&body));
        quote! {
            #[doc = #doc]
            #attrs
            #[allow(dead_code, unused_variables, clippy::all, clippy::pedantic, clippy::nursery)]
            #vis #signature { #body }
        }
    });
    if function.is_method() {
        return quote!(#holder #(#items)*);
    }
    let doc = format!("The cache of `{name}`.");
    quote! {
        #holder

        #[doc = #doc]
        #attrs
        #[allow(dead_code, non_camel_case_types, clippy::all, clippy::pedantic, clippy::nursery)]
        #[derive(::core::clone::Clone, ::core::marker::Copy, ::core::fmt::Debug)]
        #vis enum #base {}

        #attrs
        impl #base { #(#items)* }
    }
}

fn list(function: &Function) -> Vec<Companion> {
    let [shape, call, job, value] = ["shape", "call", "job", "value"].map(hidden);
    let (krate, output) = (function.krate(), &function.output);
    let [prepare, with_key] =
        [Role::Companion, Role::KeyOnly].map(|role| call::prepare(function, role));
    let returning = |output: TokenStream| Signature {
        asyncness: Some(Default::default()),
        output: parse_quote!(-> #output),
        ..function.plain_signature()
    };
    let fallible = returning(quote!(::core::result::Result<(), #krate::Error>));
    let on_call = |name| core(function, name, quote!(#call));
    let (invalidate, expire, peek, cache_key) =
        (on_call("invalidate"), on_call("expire"), on_call("peek"), on_call("cache_key"));
    let (refresh, load) =
        (core(function, "refresh", quote!(#shape, #call)), load::run(function, false));
    let uncached = load::call_without_cache(function, None);

    let mut list = vec![
        save_to_cache(function, fallible.clone(), &prepare),
        Companion {
            name: "invalidate",
            doc: "Removes the entry of `{f}` for these arguments. It is not served stale.",
            signature: fallible.clone(),
            body: quote!(#with_key #invalidate.await),
        },
        invalidate_all(function, fallible.clone()),
        Companion {
            name: "expire",
            doc: "Makes the entry of `{f}` for these arguments stale, to be served while one caller refreshes it.",
            signature: fallible,
            body: quote!(#with_key #expire.await),
        },
        Companion {
            name: "refresh",
            doc: "Runs the body of `{f}` now, and stores its value.",
            signature: returning(quote!(#output)),
            body: quote!(#prepare let #job = #refresh.await; #load),
        },
        Companion {
            name: "peek",
            doc: "The cached result of `{f}` for these arguments, fresh or stale. Never loads.",
            signature: returning(quote!(::core::option::Option<#output>)),
            body: quote!(#prepare #peek.await.map(|#value| #shape.ok(#value))),
        },
        Companion {
            name: "cache_key",
            doc: "The name in the backend of the entry of `{f}` for these arguments.",
            signature: Signature {
                asyncness: None,
                ..returning(quote!(::core::result::Result<::std::string::String, #krate::Error>))
            },
            body: quote!(#with_key #cache_key),
        },
    ];
    if !function.is_method() {
        list.push(Companion {
            name: "call_without_cache",
            doc: "Runs the body of `{f}`, and touches no cache.",
            signature: returning(quote!(#output)),
            body: quote!(#uncached.await),
        });
    }
    list
}

fn save_to_cache(
    function: &Function,
    mut signature: Signature,
    prepare: &TokenStream,
) -> Companion {
    let [shape, call, value, ttl] = ["shape", "call", "value", "ttl"].map(hidden);
    let (private, output) = (private(function), &function.output);
    let generics = &function.item.sig.generics;
    // An `impl` block's parameters are out of sight, so any method's output may be generic.
    let concrete = !function.is_method()
        && !TypeFacts::of(output).borrows
        && !function.parameters().any(|it| mentions(output, it));
    let is_result = if concrete {
        Some(
            quote!({ #[allow(unused_imports)] use #private::NotResult as _; #private::Returns::<#output>::IS_RESULT }),
        )
    } else {
        let named_result = !arguments_of(output, |name| name == "Result").is_empty();
        (named_result && !TypeFacts::of(output).borrows).then(|| quote!(true))
    };
    // An exact type where there is one, so that `"x".into()` can be inferred.
    let any_shape = call::shape_of(function);
    let (ty, as_output) = match is_result {
        Some(is_result) => (
            quote!(<#output as #private::Cached<#is_result>>::Value),
            quote!(#any_shape.ok(#value)),
        ),
        None if TypeFacts::of(output).borrows => {
            (function.apparent_result().0.to_token_stream(), quote!(#any_shape.ok(#value)))
        }
        // A named parameter would have to be given in every turbofish, so only where there is none.
        None if generics.params.len() == generics.lifetimes().count() => {
            signature.generics.params.push(parse_quote!(CachedValue));
            signature
                .generics
                .make_where_clause()
                .predicates
                .push(parse_quote!(#output: #private::Saves<CachedValue>));
            (
                quote!(CachedValue),
                quote!(<#output as #private::Saves<CachedValue>>::from_value(#value)),
            )
        }
        None => (
            quote!(impl #private::Savable<#output>),
            quote!(#private::Savable::into_output(#value)),
        ),
    };
    signature.inputs.insert(usize::from(signature.receiver().is_some()), parse_quote!(#value: #ty));
    let ttl_from = function.options.ttl_from.as_ref().map_or(
        quote!(::core::option::Option::None),
        |question| {
            let clones = call::clone_pattern_bindings(function, question);
            let borrows = call::borrow_patterns(function);
            quote!({ #borrows #clones ::core::convert::Into::into(#shape.ask(&#value, #question)) })
        },
    );
    let save = core(function, "save", quote!(#call, #value));
    Companion {
        name: "save_to_cache",
        doc: "Stores `value` as the result of `{f}` for these arguments.",
        signature,
        body: quote! {
            #prepare
            let #value = #shape.split(#as_output).ok().map(|#value| { let #ttl = #ttl_from; (#value, #ttl) });
            #save.await
        },
    }
}

/// Takes `&self` on a method, and only those other arguments that `region` names.
fn invalidate_all(function: &Function, mut signature: Signature) -> Companion {
    let (private, region) = (private(function), hidden("region"));
    let (mut inputs, mut borrows) = (Vec::<FnArg>::new(), TokenStream::new());
    let mut generics = Generics::default();
    for (input, argument) in signature.inputs.iter().zip(&function.arguments) {
        let name: &Ident = &argument.name;
        if matches!(argument.kind, Kind::Receiver) {
            inputs.push(parse_quote!(&#name));
        } else if argument.is_named_in(&function.options.region) {
            inputs.push(input.clone());
            borrows.extend(call::borrow_pattern(argument));
            let all = &signature.generics;
            let mut parameters = all
                .type_params()
                .map(|it| &it.ident)
                .chain(all.lifetimes().map(|it| &it.lifetime.ident));
            if parameters.any(|it| mentions(&argument.ty, it)) {
                generics = all.clone();
            }
        }
    }
    (signature.inputs, signature.generics) = (inputs.into_iter().collect(), generics);
    let (define_region, site) = (call::region_of(function), call::site(function, Role::KeyOnly));
    Companion {
        name: "invalidate_all",
        doc: "Removes every entry of `{f}` in its region, with one write.",
        signature,
        body: quote! {
            #borrows
            #define_region
            #private::invalidate_all(#region, #site, ::core::any::type_name_of_val(&|| ())).await
        },
    }
}
