/*
 * Plays the server to the SFTP client, without threads. The input says which operations to submit,
 * which request to answer and how, and when to cut a connection. At the end the server turns
 * honest, and then every operation must finish, exactly once.
 */
#include "backends/sftp/greeting.h"
#include "backends/sftp/job.h"
#include "backends/sftp/link.h"
#include "base/lock.h"
#include "base/log.h"
#include "tests/fuzz/fuzz.h"

#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define CONNECTIONS 2
#define FILES 3
#define MAX_MOVES 400
/* An honest server needs far fewer replies to finish what MAX_MOVES can start. */
#define MAX_HONEST_REPLIES 200000
#define FILE_SIZE 100

struct game {
    struct wire input;
    struct backend *backend;
    struct client *client;
    unsigned extensions;
    struct backend_file *files[FILES];
    unsigned unfinished;
};

struct call {
    struct game *game;
    void *buffer;
    size_t length;
};

static const uint8_t zeros[1U << 19];

static void require(bool condition)
{
    if (!condition)
        abort();
}

static void check_attr(const struct backend_attr *attr)
{
    require(attr->known == 0 || ((attr->mode & S_IFMT) && attr->size <= INT64_MAX));
}

static void finished(void *context, const struct backend_reply *reply)
{
    struct call *call = context;
    require(reply->error <= 0 && reply->error != -EAGAIN && reply->length <= call->length);
    require(!reply->target || strlen(reply->target) < PATH_MAX);
    check_attr(&reply->attr);
    for (size_t i = 0; i < reply->entry_count; i++) {
        const char *name = reply->entries[i].name;
        require(*name && strlen(name) <= NAME_MAX && !strchr(name, '/') && strcmp(name, ".") != 0 &&
                strcmp(name, "..") != 0);
        check_attr(&reply->entries[i].attr);
    }
    call->game->unfinished--;
    g_free(call->buffer);
    g_free(call);
}

static unsigned choose(struct game *game, unsigned choices)
{
    return sftp_get_u8(&game->input) % choices;
}

static const char *choose_path(struct game *game)
{
    static const char *const paths[] = {"a", "b", "d", "d/a"};
    return paths[choose(game, G_N_ELEMENTS(paths))];
}

static struct backend_done new_call(struct game *game, size_t length)
{
    struct call *call = g_new(struct call, 1);
    *call = (struct call){game, NULL, length};
    game->unfinished++;
    return (struct backend_done){finished, call};
}

static void submit_on_path(struct game *game)
{
    struct backend *backend = game->backend;
    const char *path = choose_path(game);
    const char *other = choose_path(game);
    bool flag = choose(game, 2);
    struct backend_attr attr = {.known = choose(game, BACKEND_LINKS)};
    struct backend_done done = new_call(game, 0);
    switch (choose(game, 10)) {
    case 0:
        return backend->ops->lstat(backend, path, done);
    case 1:
        return backend->ops->list(backend, path, flag, done);
    case 2:
        return backend->ops->readlink(backend, path, done);
    case 3:
        return backend->ops->statfs(backend, path, done);
    case 4:
        return backend->ops->mkdir(backend, path, 0777, done);
    case 5:
        return (flag ? backend->ops->symlink : backend->ops->link)(backend, other, path, done);
    case 6:
        return backend->ops->setstat(backend, path, &attr, flag, done);
    case 7:
        return (flag ? backend->ops->unlink : backend->ops->rmdir)(backend, path, done);
    default:
        return backend->ops->rename(backend, other, path, flag, done);
    }
}

static void submit_open(struct game *game, struct backend_file **file)
{
    static const int extras[] = {0, O_APPEND, O_TRUNC, O_CREAT, O_CREAT | O_EXCL};
    const char *path = choose_path(game);
    int flags = (int)choose(game, O_ACCMODE);
    flags |= extras[choose(game, G_N_ELEMENTS(extras))];
    *file = game->backend->ops->open(game->backend, path, flags, 0444, choose(game, 2),
                                     new_call(game, 0));
}

static void submit_on_file(struct game *game)
{
    static const size_t lengths[] = {0, 1, 50, 40000, sizeof zeros};
    struct backend *backend = game->backend;
    struct backend_file **file = &game->files[choose(game, FILES)];
    if (!*file)
        return submit_open(game, file);
    struct backend_file *other = game->files[choose(game, FILES)];
    size_t length = lengths[choose(game, G_N_ELEMENTS(lengths))];
    uint64_t offset = choose(game, 2 * FILE_SIZE);
    struct backend_attr attr = {.known = offset % BACKEND_LINKS, .size = length};
    struct backend_done done = new_call(game, length);
    struct call *call = done.context;
    switch (choose(game, 7)) {
    case 0:
        call->buffer = g_malloc(length);
        return backend->ops->read(backend, *file, offset, call->buffer, length, done);
    case 1:
        return backend->ops->write(backend, *file, offset, zeros, length, done);
    case 2:
        return backend->ops->fstat(backend, *file, done);
    case 3:
        return backend->ops->fsetstat(backend, *file, &attr, done);
    case 4:
        return backend->ops->fsync(backend, *file, done);
    case 5:
        return backend->ops->copy(backend, other ? other : *file, 0, *file, offset, length, done);
    default:
        return backend->ops->close(backend, g_steal_pointer(file), done);
    }
}

static uint8_t put_status(GByteArray *body, uint32_t status)
{
    sftp_put_u32(body, status);
    return SFTP_STATUS;
}

static uint8_t put_success(GByteArray *body, const struct request *request, uint32_t mode,
                           size_t size)
{
    switch (request->expect) {
    case EXPECT_STATUS:
        return put_status(body, SFTP_OK);
    case EXPECT_HANDLE:
        sftp_put_u32(body, 0);
        return SFTP_HANDLE;
    case EXPECT_DATA:
        sftp_put_string(body, zeros, request->answer->capacity);
        return SFTP_DATA;
    case EXPECT_ATTR:
        sftp_put_attr(body, &(struct backend_attr){.known = ~0U, .mode = mode, .size = size});
        /* sftp_put_attr() leaves the type out, as a client should. */
        body->data[body->len - 10] |= (uint8_t)(mode >> 8);
        return SFTP_ATTRS;
    case EXPECT_NAME:
        sftp_put_u32(body, 1);
        sftp_put_text(body, "a");
        return SFTP_NAME;
    default:
        return put_status(body, SFTP_EOF);
    }
}

static void cut(struct connection *connection)
{
    if (connection->state != CONNECTION_CLOSED)
        sftp_link_lose(connection, -EHOSTDOWN, &(struct problem){"cut"});
}

static void reply(struct connection *connection, const struct request *request, uint8_t type,
                  const GByteArray *body)
{
    g_autoptr(GByteArray) packet = g_byte_array_new();
    sftp_put_u8(packet, type);
    sftp_put_u32(packet, request->id);
    g_byte_array_append(packet, body->data, body->len);
    /* An exact copy, so that a sanitizer sees any read past its end. */
    g_autofree uint8_t *exact = g_memdup2(packet->data, packet->len);
    if (sftp_connection_receive(connection, (struct wire){exact, packet->len, false}, 1) < 0)
        cut(connection);
}

/* Logs in if need be, and sends what is queued. Returns whether a reply is owed. */
static bool send_requests(struct game *game, struct connection *connection)
{
    if (connection->state == CONNECTION_CLOSED &&
        (connection->index == 0 || game->client->connections[0].state != CONNECTION_CLOSED)) {
        connection->state = CONNECTION_GREETING;
        sftp_greet(connection, game->extensions);
        sftp_client_deliver(game->client);
    }
    g_autoptr(GByteArray) output = g_byte_array_new();
    sftp_connection_stage(connection, output, sizeof zeros);
    return connection->sent.head != NULL;
}

static void answer(struct game *game, struct connection *connection, unsigned style)
{
    if (!send_requests(game, connection))
        return;
    bool overtakes = choose(game, 32) == 1;
    const struct request *request =
        (overtakes ? connection->sent.tail : connection->sent.head)->data;
    g_autoptr(GByteArray) body = g_byte_array_new();
    uint8_t type;
    if (style == 0) {
        type = put_status(body, choose(game, 26));
    } else if (style == 1) {
        type = sftp_get_u8(&game->input);
        for (unsigned length = choose(game, 256); length > 0; length--)
            sftp_put_u8(body, sftp_get_u8(&game->input));
    } else {
        uint32_t mode = style == 2 ? S_IFDIR | 0755 : S_IFREG | 0444;
        type = put_success(body, request, mode, style == 3 ? choose(game, 256) : FILE_SIZE);
    }
    reply(connection, request, type, body);
}

static void play(struct game *game)
{
    unsigned move = choose(game, 16);
    if (move < 4) {
        (move == 0 ? submit_on_path : submit_on_file)(game);
    }
    WITH_LOCK(&game->client->lock);
    struct connection *connection = &game->client->connections[choose(game, CONNECTIONS)];
    if (move == 4)
        cut(connection);
    else if (move > 4)
        answer(game, connection, move - 5);
    sftp_client_deliver(game->client);
}

static void finish_honestly(struct game *game)
{
    for (size_t i = 0; i < FILES; i++) {
        if (game->files[i])
            game->backend->ops->close(game->backend, game->files[i], new_call(game, 0));
    }
    struct client *client = game->client;
    WITH_LOCK(&client->lock);
    sftp_client_deliver(client);
    for (unsigned replies = 0; game->unfinished > 0 || client->files.head; replies++) {
        require(replies < MAX_HONEST_REPLIES);
        struct connection *connection = &client->connections[replies % CONNECTIONS];
        if (!send_requests(game, connection))
            continue;
        const struct request *request = sftp_connection_oldest(connection);
        g_autoptr(GByteArray) body = g_byte_array_new();
        reply(connection, request, put_success(body, request, S_IFREG | 0444, FILE_SIZE), body);
        sftp_client_deliver(client);
    }
    sftp_link_stop(client);
    sftp_client_deliver(client);
    client->started_connections = 0; /* they have no threads to wait for */
}

static void keep_dialer(struct dialer *dialer)
{
    (void)dialer;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    log_set_level(LOG_LEVEL_ERROR);
    uint32_t version;
    struct game game = {.input = {data, size, false}};
    sftp_version_decode(&(struct wire){data, size, false}, &version, &game.extensions);
    game.extensions = choose(&game, 1U << SFTP_EXTENSION_COUNT);

    static const struct dialer_ops ops = {.free = keep_dialer};
    struct dialer dialer = {&ops};
    struct sftp_settings settings = {
        .timeout = 1000, .max_connections = CONNECTIONS, .no_check_root = true};
    game.backend = sftp_backend_new(&settings, &dialer);
    game.client = (struct client *)game.backend;
    game.client->started_connections = CONNECTIONS;
    if (choose(&game, 8) == 1)
        game.backend->ops->find_account(game.backend, true);

    for (unsigned moves = 0; moves < MAX_MOVES && game.input.left > 0; moves++)
        play(&game);
    finish_honestly(&game);
    game.backend->ops->free(game.backend);
    return 0;
}
