/*
 * What the kernel asks of a tree. Each function returns 0 or a negative errno, and one that takes a
 * caller may wait for the server.
 *
 * A node that was given out in a view stays valid until tree_forget() has been told of every time
 * that it was, even if its file is gone by then.
 */
#pragma once

#include "base/lock.h"
#include "fs/transfer/content.h"
#include "fs/tree/tree.h"

#include <sys/stat.h>
#include <sys/statvfs.h>

struct node;
struct handle;
struct listing;

struct view {
    struct node *node; /* NULL for a name that does not exist */
    struct stat stat;
    double valid_for; /* seconds for which the kernel may keep this */
};

/*
 * How the tree makes the kernel forget. The first three are called with the tree's lock held, and
 * must not wait; the node is only an id to them. `wait` returns once they have taken effect.
 */
struct kernel_cache {
    void (*drop_attributes)(void *context, struct node *node); /* takes effect at once */
    void (*drop_pages)(void *context, struct node *node);
    void (*drop_name)(void *context, struct node *folder, const char *name);
    void (*wait)(void *context);
    void *context;
};

/* NULL when there is no kernel any more. That call returns after the last use of the old one. */
void tree_set_kernel(struct tree *tree, const struct kernel_cache *kernel);

struct node *tree_root(struct tree *tree);

/* A name that does not exist is no error: the view then has no node. */
int tree_lookup(struct tree *tree, const struct caller *caller, struct node *folder,
                const char *name, struct view *view);
void tree_forget(struct tree *tree, struct node *node, uint64_t times);

/* These two do not count as giving the node out. */
int tree_getattr(struct tree *tree, const struct caller *caller, struct node *node,
                 struct view *view);

struct attr_change {
    unsigned which; /* BACKEND_SIZE, BACKEND_MODE and so on */
    uint32_t mode, uid, gid;
    uint64_t size;
    struct timespec atime, mtime;
};

/* `handle` may be NULL. */
int tree_setattr(struct tree *tree, const struct caller *caller, struct node *node,
                 struct handle *handle, const struct attr_change *change, struct view *view);

/* The target is the caller's to free. */
int tree_readlink(struct tree *tree, const struct caller *caller, struct node *node, char **target);
int tree_statfs(struct tree *tree, const struct caller *caller, struct statvfs *space);

/* Needs no server. `unchanged` says that what the kernel holds of the listing is still right. */
struct listing *tree_opendir(struct tree *tree, const struct caller *caller, struct node *folder,
                             bool *unchanged);

/*
 * Calls `add`, with the lock held, for the entries from `position` on, until it returns false.
 * `next` is the position after the entry. With `give_out`, each node that it takes is given out.
 */
int tree_readdir(struct tree *tree, const struct caller *caller, struct listing *listing,
                 uint64_t position, bool give_out,
                 bool (*add)(void *context, const char *name, const struct view *view,
                             uint64_t next),
                 void *context);
void tree_releasedir(struct tree *tree, struct listing *listing);

struct opening {
    struct handle *handle;
    bool keep_pages; /* what the kernel holds of the file is still right */
    bool direct;     /* the size is unknown, so the kernel must pass every read on */
    bool writable;
};

int tree_open(struct tree *tree, const struct caller *caller, struct node *node, int flags,
              struct opening *opening);
int tree_create(struct tree *tree, const struct caller *caller, struct node *folder,
                const char *name, int flags, uint32_t mode, struct view *view,
                struct opening *opening);

/* Answers through `request`, failures too. Once that is done, `caller` is not used again. */
void tree_read(struct tree *tree, const struct caller *caller, struct handle *handle,
               struct read_request *request);

/* Takes back a read that waits for its bytes. If it returns true, `done` will not be called. */
bool tree_cancel_read(struct tree *tree, struct read_request *request);

/* Takes all of the bytes or none. With `append` they go to the end, wherever that is. */
int tree_write(struct tree *tree, const struct caller *caller, struct handle *handle,
               uint64_t offset, const void *data, size_t length, bool append);

/* Copies on the server. -ENOTSUP says that reading and writing will do as well. */
int tree_copy(struct tree *tree, const struct caller *caller, struct handle *from,
              uint64_t from_offset, struct handle *to, uint64_t to_offset, size_t length,
              size_t *copied);

/* Returns once the server has the handle's writes, and with `sync` has them on its disk. */
int tree_flush(struct tree *tree, const struct caller *caller, struct handle *handle, bool sync);
/* Returns once the changes to names so far would survive a power cut here. */
int tree_sync_names(struct tree *tree);

void tree_release(struct tree *tree, struct handle *handle);

int tree_mkdir(struct tree *tree, const struct caller *caller, struct node *folder,
               const char *name, uint32_t mode, struct view *view);
int tree_symlink(struct tree *tree, const struct caller *caller, struct node *folder,
                 const char *name, const char *target, struct view *view);
int tree_link(struct tree *tree, const struct caller *caller, struct node *node,
              struct node *folder, const char *name, struct view *view);
int tree_unlink(struct tree *tree, const struct caller *caller, struct node *folder,
                const char *name);
int tree_rmdir(struct tree *tree, const struct caller *caller, struct node *folder,
               const char *name);
int tree_rename(struct tree *tree, const struct caller *caller, struct node *folder,
                const char *name, struct node *new_folder, const char *new_name, bool replace);
