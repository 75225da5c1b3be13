#include "fs/tree/listing.h"

#include "fs/tree/fresh.h"
#include "fs/tree/prefetch.h"

/* "." and ".." come first. */
#define DOTS 2
#define NAME_CHUNK 1024

struct listing {
    struct node *folder;
    GList link;
    uint64_t edition;  /* of the folder, when it was opened or last read from its start */
    double expired_at; /* the `listed_at` for which the kernel's copy was dropped */
    /* The names as they were then, so that positions mean the same while the folder changes. */
    GPtrArray *names;
    GStringChunk *bytes;
};

struct listing *tree_opendir(struct tree *tree, const struct caller *caller, struct node *folder,
                             bool *unchanged)
{
    TREE_LOCK(tree);
    struct dir *dir = folder->dir;
    struct listing *listing = g_new0(struct listing, 1);
    listing->folder = node_ref(folder);
    listing->edition = dir->edition;
    listing->expired_at = -1;
    listing->link.data = listing;
    g_queue_push_tail_link(&tree->listings, &listing->link);
    dir->listings++;

    *unchanged = is_fresh(dir->listed_at, tree->settings->listing_timeout, NULL) &&
                 dir->kernel_edition == dir->edition && dir->old_listings == 0;
    if (*unchanged) /* the kernel answers the reads itself, so this is all that we hear */
        prefetch_note_listing_read(tree, caller, folder);
    return listing;
}

static void drop_names(struct listing *listing)
{
    if (!listing->names)
        return;
    g_ptr_array_unref(g_steal_pointer(&listing->names));
    g_string_chunk_free(listing->bytes);
}

static int take_names(struct tree *tree, const struct caller *caller, struct listing *listing)
{
    struct node *folder = listing->folder;
    prefetch_note_listing_read(tree, caller, folder);
    int error = folder->removed ? 0 : fresh_list(tree, caller, folder);
    if (error)
        return error;
    prefetch_note_progress(tree);

    const GPtrArray *entries = dir_sorted(folder);
    drop_names(listing);
    listing->names = g_ptr_array_sized_new(entries->len);
    listing->bytes = g_string_chunk_new(NAME_CHUNK);
    for (unsigned i = 0; i < entries->len; i++) {
        const struct entry *entry = entries->pdata[i];
        g_ptr_array_add(listing->names, g_string_chunk_insert(listing->bytes, entry->name));
    }
    folder->dir->old_listings -= listing->edition != folder->dir->edition;
    listing->edition = folder->dir->edition;
    return 0;
}

int tree_readdir(struct tree *tree, const struct caller *caller, struct listing *listing,
                 uint64_t position, bool give_out,
                 bool (*add)(void *context, const char *name, const struct view *view,
                             uint64_t next),
                 void *context)
{
    TREE_LOCK(tree);
    struct node *folder = listing->folder;
    int error = position == 0 || !listing->names ? take_names(tree, caller, listing) : 0;
    if (error)
        return error;

    struct view view;
    for (; position < DOTS; position++) {
        const struct node *above = node_parent(folder);
        attr_view(tree, position == 1 && above ? above : folder, NULL, &view);
        view.node = NULL;
        if (!add(context, position == 0 ? "." : "..", &view, position + 1))
            return 0;
    }
    for (; position - DOTS < listing->names->len; position++) {
        struct entry *entry = entry_find(folder, listing->names->pdata[position - DOTS]);
        if (!entry)
            continue;
        attr_view(tree, entry->node, entry, &view);
        if (!add(context, entry->name, &view, position + 1))
            break;
        if (give_out)
            attr_give_out(tree, entry->node, entry, &view);
    }
    return 0;
}

static void close_listing(struct tree *tree, struct listing *listing)
{
    struct dir *dir = listing->folder->dir;
    dir->listings--;
    if (listing->edition != dir->edition) {
        dir->old_listings--;
        dir->kernel_edition = 0;
    } else if (listing->names && dir->old_listings == 0) {
        dir->kernel_edition = dir->edition;
    }
    g_queue_unlink(&tree->listings, &listing->link);
    drop_names(listing);
    node_unref(tree, listing->folder);
    g_free(listing);
}

void tree_releasedir(struct tree *tree, struct listing *listing)
{
    TREE_LOCK(tree);
    close_listing(tree, listing);
}

void listing_expire_open(struct tree *tree)
{
    for (GList *link = tree->listings.head; link; link = link->next) {
        struct listing *listing = link->data;
        const struct dir *dir = listing->folder->dir;
        if (listing->expired_at == dir->listed_at ||
            (is_fresh(dir->listed_at, tree->settings->listing_timeout, NULL) &&
             listing->edition == dir->edition))
            continue;
        listing->expired_at = dir->listed_at;
        kernel_drop_pages(tree, listing->folder);
    }
}

void listing_close_all(struct tree *tree)
{
    while (tree->listings.head)
        close_listing(tree, tree->listings.head->data);
}
