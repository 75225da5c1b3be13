#include "policy/table.h"

#include "base/text.h"

#include <errno.h>
#include <string.h>

#define DEFAULT_DEPTH 2

const struct policy_kind policy_auto = {
    .name = "auto",
    .evicts = "as the policy that has lately cost least",
};

const struct policy_kind policy_bound = {
    .name = "bound",
    .evicts = "no policy: a cost that no schedule can beat",
    .replay_only = true,
};

const struct policy_kind *const policy_table[] = {
    &policy_landlord, &policy_balance, &policy_lru, &policy_lru_k,    &policy_fifo,
    &policy_fwf,      &policy_marking, &policy_lfu, &policy_frecency, &policy_auto,
    &policy_lfd,      &policy_bound,   NULL,
};

struct policy_choice policy_default_choice(const struct policy_kind *kind)
{
    return (struct policy_choice){
        .kind = kind,
        .depth = kind == &policy_lru_k ? DEFAULT_DEPTH : 0,
        .refresh = 1,
        .seed = 1,
    };
}

static char *plain_spelling(const char *name)
{
    GString *plain = g_string_new(name);
    g_string_replace(plain, "-", "", 0);
    return g_string_free(g_string_ascii_down(plain), FALSE);
}

static int refuse_unknown(const char *name, const char *plain, struct problem *problem)
{
    const char *names[2 * G_N_ELEMENTS(policy_table)] = {NULL};
    size_t count = 0;
    for (const struct policy_kind *const *kind = policy_table; *kind; kind++) {
        names[count++] = (*kind)->name;
        if ((*kind)->alias)
            names[count++] = (*kind)->alias;
    }
    const char *nearest = text_nearest(plain, names);
    if (nearest)
        return problem_set(problem, -EINVAL, "unknown policy '%s'; did you mean '%s'?", name,
                           nearest);
    return problem_set(problem, -EINVAL, "unknown policy '%s'; 'landlordctl policies' lists them",
                       name);
}

static int parse_lru_k(const char *digits, struct policy_choice *choice, struct problem *problem)
{
    guint64 depth = 0;
    if (!g_ascii_string_to_unsigned(digits, 10, 1, POLICY_MAX_DEPTH, &depth, NULL))
        return problem_set(problem, -EINVAL, "there is no policy 'lru%s'; use lru2 to lru%d",
                           digits, POLICY_MAX_DEPTH);
    *choice = policy_default_choice(depth == 1 ? &policy_lru : &policy_lru_k);
    if (depth > 1)
        choice->depth = (unsigned)depth;
    return 0;
}

int policy_parse_any(const char *name, struct policy_choice *choice, struct problem *problem)
{
    g_autofree char *plain = plain_spelling(name);
    for (const struct policy_kind *const *kind = policy_table; *kind; kind++) {
        if (strcmp(plain, (*kind)->name) == 0 || g_strcmp0(plain, (*kind)->alias) == 0) {
            *choice = policy_default_choice(*kind);
            return 0;
        }
    }
    if (g_str_has_prefix(plain, "lru") && g_ascii_isdigit(plain[strlen("lru")]))
        return parse_lru_k(plain + strlen("lru"), choice, problem);
    return refuse_unknown(name, plain, problem);
}

int policy_parse(const char *name, struct policy_choice *choice, struct problem *problem)
{
    struct policy_choice parsed = policy_default_choice(&policy_landlord);
    int error = policy_parse_any(name, &parsed, problem);
    if (error)
        return error;
    if (parsed.kind->replay_only)
        return problem_set(problem, -EINVAL,
                           "policy '%s' needs to know the future, so only 'landlordctl sim' runs "
                           "it; choose another, such as 'landlord'",
                           parsed.kind->name);
    *choice = parsed;
    return 0;
}

void policy_name(const struct policy_choice *choice, char name[POLICY_NAME_SIZE])
{
    if (choice->kind == &policy_lru_k)
        g_snprintf(name, POLICY_NAME_SIZE, "lru%u", choice->depth);
    else
        g_strlcpy(name, choice->kind->name, POLICY_NAME_SIZE);
}

bool policy_is_auto(const struct policy_choice *choice)
{
    return choice->kind == &policy_auto;
}
