#include "fs/control/words.h"

#include "fs/tree/admin.h"

const char *const words_for_costs[] = {
    [COST_MEASURED] = "measured",
    [COST_UNIFORM] = "uniform",
    [COST_SIZE] = "size",
    [COST_LATENCY] = "latency",
    NULL,
};

const char *const words_for_links[] = {
    [BACKEND_LINK_UP] = "up",
    [BACKEND_LINK_CONNECTING] = "connecting",
    [BACKEND_LINK_DOWN] = "down",
    [BACKEND_LINK_REFUSED] = "refused",
    NULL,
};

const char *const words_for_states[] = {
    [TREE_FILE_REMOTE] = "remote",       [TREE_FILE_FETCHING] = "fetching",
    [TREE_FILE_STREAMING] = "streaming", [TREE_FILE_PREFETCHED] = "prefetched",
    [TREE_FILE_CACHED] = "cached",       [TREE_FILE_WRITING] = "writing",
    [TREE_FILE_UNSENT] = "unsent",       NULL,
};

const char *const words_for_actions[] = {
    [TREE_PIN] = "pin",
    [TREE_UNPIN] = "unpin",
    [TREE_FETCH] = "fetch",
    [TREE_EVICT] = "evict",
    [TREE_REFRESH] = "refresh",
    [TREE_DISCARD] = "discard",
    NULL,
};

int words_find(const char *const *words, const char *word)
{
    for (int i = 0; words[i]; i++) {
        if (g_ascii_strcasecmp(words[i], word) == 0)
            return i;
    }
    return -1;
}
