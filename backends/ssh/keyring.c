#include "backends/ssh/keyring.h"

#include "backends/ssh/agent.h"
#include "base/io.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* An RSA key of 16,384 bits takes 13 KiB. */
#define LONGEST_KEY_FILE (64 << 10)

#define PRIVATE_KEY_HEADER "-----BEGIN OPENSSH PRIVATE KEY-----"
#define PRIVATE_KEY_MAGIC "openssh-key-v1"

static void free_secret(void *text)
{
    explicit_bzero(text, strlen(text));
    g_free(text);
}

/* The file's text, with a NUL after it. NULL if there is none. */
static GBytes *read_key_file(const struct target *target, const char *path, bool *is_private)
{
    auto_fd fd = openat(target->directory, path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    struct stat status;
    if (fd < 0 || fstat(fd, &status) < 0 || !S_ISREG(status.st_mode) ||
        status.st_size > LONGEST_KEY_FILE)
        return NULL;
    /* ssh ignores a key of ours that others can read. */
    *is_private = status.st_uid != getuid() || !(status.st_mode & (S_IRWXG | S_IRWXO));
    size_t size = (size_t)status.st_size;
    char *text = g_malloc0(size + 1);
    g_autoptr(GBytes) bytes = g_bytes_new_with_free_func(text, size, free_secret, text);
    return io_read_at(fd, text, size, 0) == 0 ? g_steal_pointer(&bytes) : NULL;
}

/* OpenSSH's format has the public key in the clear, also where a passphrase guards the rest. */
static GBytes *public_from_private(const char *text, bool *is_encrypted)
{
    if (!g_str_has_prefix(text, PRIVATE_KEY_HEADER))
        return NULL;
    g_autoptr(GBytes) decoded = blob_decode(text + strlen(PRIVATE_KEY_HEADER));
    struct blob whole = blob_of(decoded);
    struct blob rest = whole;
    blob_take(&rest, sizeof PRIVATE_KEY_MAGIC);
    *is_encrypted = !blob_equals(blob_take_string(&rest), "none");
    blob_take_string(&rest); /* how the passphrase is hashed */
    blob_take_string(&rest); /* and with what parameters */
    blob_take_number(&rest); /* the number of keys, which is 1 */
    struct blob key = blob_take_string(&rest);
    GBytes *public = key.length ? g_bytes_new(key.data, key.length) : NULL;
    if (whole.length)
        explicit_bzero((void *)whole.data, whole.length);
    return public;
}

static GBytes *public_from_line(const struct target *target, const char *path)
{
    bool is_private = false;
    g_autoptr(GBytes) file = read_key_file(target, path, &is_private);
    const char *line = file ? g_bytes_get_data(file, NULL) : NULL;
    if (!line || *line == '-')
        return NULL;
    g_auto(GStrv) words = g_strsplit(line, " ", 3);
    return words[0] && words[1] ? blob_decode(words[1]) : NULL;
}

/* Either part may be NULL. An identity may be just a public key that picks one of the agent's. */
static struct user_key read_identity(const struct target *target, const char *path)
{
    struct user_key key = {0};
    bool is_private = false;
    bool is_encrypted = false;
    g_autoptr(GBytes) file = read_key_file(target, path, &is_private);
    if (file && g_bytes_get_size(file))
        key.public = public_from_private(g_bytes_get_data(file, NULL), &is_encrypted);
    if (key.public && is_private && !is_encrypted)
        key.private = g_steal_pointer(&file);
    g_autofree char *beside = g_strconcat(path, ".pub", NULL);
    if (!key.public)
        key.public = public_from_line(target, path);
    if (!key.public)
        key.public = public_from_line(target, beside);
    return key;
}

static void clear_key(void *element)
{
    struct user_key *key = element;
    g_bytes_unref(key->public);
    g_bytes_unref(key->private);
}

static GArray *new_keys(void)
{
    GArray *keys = g_array_new(FALSE, FALSE, sizeof(struct user_key));
    g_array_set_clear_func(keys, clear_key);
    return keys;
}

static int read_identities(const struct target *target, GArray *identities, struct problem *reason)
{
    const char *pattern = NULL;
    for (unsigned i = 0; (pattern = target_get_nth(target, "identityfile", i)); i++) {
        g_autofree char *path = target_expand(target, pattern);
        if (!path)
            return problem_set(reason, -ENOTSUP, "only ssh can expand %s", pattern);
        g_autofree char *certificate = g_strconcat(path, "-cert.pub", NULL);
        if (faccessat(target->directory, certificate, F_OK, 0) == 0)
            return problem_set(reason, -ENOTSUP, "%s is a certificate", certificate);
        struct user_key key = read_identity(target, path);
        if (key.public)
            g_array_append_val(identities, key);
    }
    return 0;
}

static char *find_agent(const struct target *target)
{
    const char *setting = target_get(target, "identityagent");
    if (!*setting || strcmp(setting, "SSH_AUTH_SOCK") == 0)
        setting = "$SSH_AUTH_SOCK";
    const char *path = *setting == '$' ? g_getenv(setting + 1) : setting;
    if (!path || !*path || strcmp(setting, "none") == 0)
        return NULL;
    if (g_path_is_absolute(path))
        return g_strdup(path);
    return g_strdup_printf("/proc/self/fd/%d/%s", target->directory, path);
}

static void offer(const struct target *target, GArray *keys, GBytes *public, GBytes *private)
{
    const char *type = blob_key_type(blob_of(public));
    /* ssh renamed the keyword in version 8.5. */
    if (!type || !(target_lists(target, "pubkeyacceptedalgorithms", type) ||
                   target_lists(target, "pubkeyacceptedkeytypes", type)))
        return;
    for (unsigned i = 0; i < keys->len; i++) {
        if (g_bytes_equal(g_array_index(keys, struct user_key, i).public, public))
            return;
    }
    struct user_key key = {g_bytes_ref(public), private ? g_bytes_ref(private) : NULL};
    g_array_append_val(keys, key);
}

static GArray *put_in_order(const struct target *target, const GArray *identities, GPtrArray *held)
{
    GArray *keys = new_keys();
    for (unsigned i = 0; i < identities->len; i++) {
        const struct user_key *key = &g_array_index(identities, struct user_key, i);
        if (g_ptr_array_find_with_equal_func(held, key->public, g_bytes_equal, NULL))
            offer(target, keys, key->public, key->private);
    }
    for (unsigned i = 0; i < held->len && !target_is(target, "identitiesonly", "yes"); i++)
        offer(target, keys, held->pdata[i], NULL);
    for (unsigned i = 0; i < identities->len; i++) {
        const struct user_key *key = &g_array_index(identities, struct user_key, i);
        if (key->private)
            offer(target, keys, key->public, key->private);
    }
    return keys;
}

int keyring_load(const struct target *target, const struct patience *patience,
                 struct keyring *keyring, struct problem *reason)
{
    g_autoptr(GArray) identities = new_keys();
    int error = read_identities(target, identities, reason);
    if (error)
        return error;
    g_autofree char *agent = find_agent(target);
    g_autoptr(GPtrArray) held = agent ? agent_list(agent, patience) : g_ptr_array_new();
    g_autoptr(GArray) keys = put_in_order(target, identities, held);
    if (!keys->len)
        return problem_set(reason, -ENOTSUP,
                           "there is no Ed25519 or ECDSA key in the agent, or in a file without a "
                           "passphrase");
    *keyring = (struct keyring){g_steal_pointer(&agent), g_steal_pointer(&keys)};
    return 0;
}

void keyring_clear(struct keyring *keyring)
{
    g_clear_pointer(&keyring->agent, g_free);
    g_clear_pointer(&keyring->keys, g_array_unref);
}
