#include "fs/tree/rules.h"

#include <fnmatch.h>
#include <string.h>

struct rules {
    const struct tree_rule *list;
    size_t count;
    bool pins, excludes, prices;
};

struct rules *rules_new(const struct tree_rule *list, size_t count)
{
    struct rules *rules = g_new0(struct rules, 1);
    rules->list = list;
    rules->count = count;
    for (size_t i = 0; i < count; i++) {
        rules->pins |= list[i].pin == RULE_ON;
        rules->excludes |= list[i].exclude == RULE_ON;
        rules->prices |= list[i].has_cost;
    }
    return rules;
}

void rules_free(struct rules *rules)
{
    g_free(rules);
}

/*
 * Matches name by name, where a "**" stands for any number of them. Only the latest "**" is ever
 * retried, which is enough and keeps the time quadratic. With `as_start`, it is enough that the
 * names could be the start of a match.
 */
static bool match_names(char **patterns, char **names, bool as_start)
{
    char **after_stars = NULL;
    char **retry = NULL;
    while (*names) {
        if (*patterns && strcmp(*patterns, "**") == 0) {
            after_stars = ++patterns;
            retry = names;
        } else if (*patterns && fnmatch(*patterns, *names, 0) == 0) {
            patterns++;
            names++;
        } else if (after_stars) {
            patterns = after_stars;
            names = ++retry;
        } else {
            return false;
        }
    }
    if (as_start)
        return *patterns || after_stars;
    return !*patterns;
}

/* A trailing slash means all that is below, and a leading one only says "from the top". */
static GStrv split_pattern(const char *pattern)
{
    g_autoptr(GString) text = g_string_new(pattern + strspn(pattern, "/"));
    if (!strchr(pattern, '/'))
        g_string_prepend(text, "**/");
    if (g_str_has_suffix(text->str, "/"))
        g_string_append(text, "**");
    /* Two stars at the start of a longer name are any folders, and then one star. */
    g_autoptr(GStrvBuilder) parts = g_strv_builder_new();
    g_auto(GStrv) names = g_strsplit(text->str, "/", -1);
    for (char **name = names; *name; name++) {
        if (g_str_has_prefix(*name, "**") && (*name)[2])
            g_strv_builder_add(parts, "**");
        g_strv_builder_add(parts, *name);
    }
    return g_strv_builder_end(parts);
}

static bool match(const char *pattern, const char *path, bool as_start)
{
    g_auto(GStrv) patterns = split_pattern(pattern);
    g_auto(GStrv) names = g_strsplit(path, "/", -1);
    return match_names(patterns, names, as_start);
}

bool rules_match(const char *pattern, const char *path)
{
    return match(pattern, path, false);
}

/* What the rules say together about a node. */
static struct tree_rule consult(const struct rules *rules, const struct node *node)
{
    struct tree_rule verdict = {0};
    g_autofree char *path = node_path(node);
    for (size_t i = 0; path && i < rules->count; i++) {
        const struct tree_rule *rule = &rules->list[i];
        if (!rules_match(rule->match, path))
            continue;
        verdict.pin = rule->pin ? rule->pin : verdict.pin;
        verdict.exclude = rule->exclude ? rule->exclude : verdict.exclude;
        verdict.cost = rule->has_cost ? rule->cost : verdict.cost;
        verdict.has_cost |= rule->has_cost;
    }
    return verdict;
}

static enum rule_switch pin_by_command(const struct node *node)
{
    while (node && node->pin == RULE_SILENT)
        node = node_parent(node);
    return node ? node->pin : RULE_SILENT;
}

bool rules_pin(const struct tree *tree, const struct node *node)
{
    enum rule_switch pin = pin_by_command(node);
    if (pin != RULE_SILENT || !tree->rules->pins)
        return pin == RULE_ON;
    struct tree_rule verdict = consult(tree->rules, node);
    return verdict.pin == RULE_ON && verdict.exclude != RULE_ON;
}

bool rules_exclude(const struct tree *tree, const struct node *node)
{
    return tree->rules->excludes && consult(tree->rules, node).exclude == RULE_ON &&
           node->pin != RULE_ON;
}

enum cost_mode rules_cost(const struct tree *tree, const struct node *node)
{
    struct tree_rule verdict =
        tree->rules->prices ? consult(tree->rules, node) : (struct tree_rule){0};
    return verdict.has_cost ? verdict.cost : tree->settings->cost;
}

bool rules_may_pin_below(const struct tree *tree, const struct node *folder)
{
    if (!tree->rules->pins || pin_by_command(folder) == RULE_OFF)
        return false;
    g_autofree char *path = node_path(folder);
    for (size_t i = 0; path && i < tree->rules->count; i++) {
        if (tree->rules->list[i].pin == RULE_ON && match(tree->rules->list[i].match, path, true))
            return true;
    }
    return false;
}

static void apply_to_copy(struct tree *tree, struct node *node, void *context)
{
    (void)context;
    if (node->copy && !node->debt && rules_exclude(tree, node))
        cache_drop(tree->cache, node->copy);
    else if (node->copy)
        cache_pin(tree->cache, node->copy, rules_pin(tree, node));
}

void rules_apply(struct tree *tree, struct node *node)
{
    node_walk(tree, node, apply_to_copy, NULL);
}

static void clear_pin(struct tree *tree, struct node *node, void *context)
{
    (void)context;
    node_set_pin(tree, node, RULE_SILENT);
}

void rules_set_pin(struct tree *tree, struct node *node, bool pinned)
{
    if (!node->entries)
        return;
    node_walk(tree, node, clear_pin, NULL);
    if (pinned)
        node_set_pin(tree, node, RULE_ON);
    else if (rules_pin(tree, node) || (S_ISDIR(node->mode) && rules_may_pin_below(tree, node)))
        node_set_pin(tree, node, RULE_OFF);
    rules_apply(tree, node);
}
