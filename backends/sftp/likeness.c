#include "backends/sftp/likeness.h"

#include <string.h>
#include <sys/stat.h>

void sftp_likeness_saw(struct likeness *likeness, const struct backend_attr *attr)
{
    if (attr->known & BACKEND_SIZE) {
        likeness->knows_size = true;
        likeness->smallest = likeness->largest = attr->size;
        if (likeness->sample_offset + likeness->sample_length > attr->size)
            likeness->sample_length = 0;
    }
    if (attr->known & BACKEND_MTIME) {
        likeness->knows_mtime = true;
        likeness->mtime = attr->mtime;
    }
}

void sftp_likeness_allow(struct likeness *likeness, const struct change *change)
{
    uint64_t sample_end = likeness->sample_offset + likeness->sample_length;
    uint64_t end = change->offset + change->length;
    likeness->knows_mtime &= change->kind == CHANGE_NONE;
    switch (change->kind) {
    case CHANGE_WRITE:
        likeness->largest = MAX(likeness->largest, end);
        if (change->offset < sample_end && likeness->sample_offset < end)
            likeness->sample_length = 0;
        break;
    case CHANGE_APPEND:
        likeness->largest = UINT64_MAX; /* others may append too */
        break;
    case CHANGE_RESIZE:
        likeness->smallest = MIN(likeness->smallest, change->offset);
        likeness->largest = MAX(likeness->largest, change->offset);
        if (change->offset < sample_end)
            likeness->sample_length = 0;
        break;
    default:
        break;
    }
}

void sftp_likeness_apply(struct likeness *likeness, const struct change *change)
{
    sftp_likeness_allow(likeness, change);
    if (change->kind == CHANGE_RESIZE) {
        likeness->smallest = likeness->largest = change->offset;
    } else if (change->kind == CHANGE_APPEND) {
        likeness->smallest += change->length;
    } else if (change->kind == CHANGE_WRITE && change->data && change->length > 0) {
        likeness->smallest = MAX(likeness->smallest, change->offset + change->length);
        likeness->sample_offset = change->offset;
        likeness->sample_length = MIN(change->length, LIKENESS_SAMPLE);
        memcpy(likeness->sample, change->data, likeness->sample_length);
    }
}

bool sftp_likeness_fits(const struct likeness *likeness, const struct backend_attr *attr)
{
    if (likeness->knows_size && (attr->known & BACKEND_SIZE) &&
        (attr->size < likeness->smallest || attr->size > likeness->largest))
        return false;
    if (likeness->knows_mtime && (attr->known & BACKEND_MTIME) && attr->mtime != likeness->mtime)
        return false;
    return S_ISREG(attr->mode);
}
