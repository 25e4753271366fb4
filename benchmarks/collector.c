/* Preloaded into nfcapd or sfcapd, this gives it datagrams from standard input in place of its socket's.
 * So nothing is sent, none is lost, and each keeps its sender.
 *
 * Each datagram follows 4 bytes of its length, in the host's order, and the 4 bytes of its sender's IPv4 address. */

#include <errno.h>
#include <netinet/in.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

ssize_t recvfrom(int descriptor, void *buffer, size_t size, int flags, struct sockaddr *from, socklen_t *from_size) {
    struct sockaddr_in sender = {.sin_family = AF_INET};
    uint32_t length;
    if (fread(&length, 4, 1, stdin) != 1 || fread(&sender.sin_addr, 4, 1, stdin) != 1 || length > size) {
        raise(SIGINT);
        errno = EINTR;
        return -1;
    }
    memcpy(from, &sender, sizeof sender);
    *from_size = sizeof sender;
    return fread(buffer, 1, length, stdin);
}
