package main

import (
	"bufio"
	"cmp"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The peers that pass messages through the kernel.

// A waitMode says where a goroutine waits for a descriptor.
type waitMode bool

const (
	polled   waitMode = true  // in Go's poller, as with os.Pipe and package net
	blocking waitMode = false // in the system call
)

const (
	kernelBuffer = 1 << 20 // asked for each FIFO and socket
	readBuffer   = 64 << 10
)

// inherit returns the session's ith file.
func inherit(i int, mode waitMode) (*os.File, error) {
	err := unix.SetNonblock(firstFile+i, mode == polled)
	return os.NewFile(uintptr(firstFile+i), "inherited"), err
}

func (s *session) share(fds ...int) {
	for _, fd := range fds {
		s.files = append(s.files, os.NewFile(uintptr(fd), "shared"))
	}
}

// A byteStream carries messages of a known size, so it pays for no framing.
type byteStream struct {
	r       io.Reader
	w       io.Writer
	landing []byte
}

func newByteStream(j job, r io.Reader, w io.Writer) *byteStream {
	if j.Size < readBuffer { // read in bulk, as a mailbox does
		r = bufio.NewReaderSize(r, readBuffer)
	}
	return &byteStream{r, w, make([]byte, j.Size)}
}

func (s *byteStream) send(msg []byte) error {
	_, err := s.w.Write(msg)
	return err
}

func (s *byteStream) receive() ([]byte, error) {
	_, err := io.ReadFull(s.r, s.landing)
	return s.landing, err
}

func makeFIFOs(s *session) error {
	for _, name := range inboxes {
		path := filepath.Join(s.dir, name)
		if err := unix.Mkfifo(path, 0o600); err != nil {
			return os.NewSyscallError("mkfifo", err)
		}
		fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC, 0)
		if err != nil {
			return os.NewSyscallError("open", err)
		}
		s.share(fd)
		if _, err := unix.FcntlInt(uintptr(fd), unix.F_SETPIPE_SZ, kernelBuffer); err != nil {
			return os.NewSyscallError("F_SETPIPE_SZ", err)
		}
	}
	return nil
}

// openFIFOs opens one end of each FIFO, so the poller hears only of its own events.
func openFIFOs(j job, mode waitMode) (*byteStream, error) {
	open := func(name string, flag int) (*os.File, error) {
		if mode == polled {
			flag |= unix.O_NONBLOCK
		}
		fd, err := unix.Open(name, flag|unix.O_CLOEXEC, 0)
		return os.NewFile(uintptr(fd), name), os.NewSyscallError("open", err)
	}
	in, inErr := open(inboxes[j.Party], unix.O_RDONLY)
	out, outErr := open(inboxes[1-j.Party], unix.O_WRONLY)
	return newByteStream(j, in, out), cmp.Or(inErr, outErr)
}

func dialFIFO(mode waitMode) func(job) (conn, error) {
	return func(j job) (conn, error) { return openFIFOs(j, mode) }
}

// A bufferedStream makes one write a batch.
type bufferedStream struct {
	*byteStream
	batch []byte
}

func dialBufferedFIFO(j job) (conn, error) {
	s, err := openFIFOs(j, blocking)
	return &bufferedStream{byteStream: s}, err
}

func (s *bufferedStream) sendBatch(msgs [][]byte) error {
	s.batch = s.batch[:0]
	for _, msg := range msgs {
		s.batch = append(s.batch, msg...)
	}
	return s.send(s.batch)
}

func makeSockets(s *session) error {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socketpair", err)
	}
	s.share(fds[:]...)
	return nil
}

func makeRoomySockets(s *session) error {
	if err := makeSockets(s); err != nil {
		return err
	}
	return os.NewSyscallError("SO_SNDBUF", unix.SetsockoptInt(int(s.files[1].Fd()), unix.SOL_SOCKET, unix.SO_SNDBUF, kernelBuffer))
}

func dialSocket(mode waitMode) func(job) (conn, error) {
	return func(j job) (conn, error) {
		socket, err := inherit(j.Party, mode)
		return newByteStream(j, socket, socket), err
	}
}

func dialNet(j job) (conn, error) {
	file, err := inherit(j.Party, blocking) // so that only the copy is in the poller
	if err != nil {
		return nil, err
	}
	defer file.Close()
	socket, err := net.FileConn(file)
	return newByteStream(j, socket, socket), err
}

// privateName returns a name for a name space that the whole machine shares.
func privateName() string { return "pipepost-bench-" + rand.Text() }

// makeQueues makes POSIX queues, and unlinks them at once.
func makeQueues(s *session) error {
	for range inboxes {
		fd, _, err := makeQueue(s.job.Capacity, s.job.Size)
		if err != nil {
			return err
		}
		s.share(fd)
	}
	return nil
}

// makeQueue returns the deepest queue, up to capacity, that this user may have.
func makeQueue(capacity, size int) (fd, depth int, err error) {
	name := unsafe.Pointer(unsafe.StringData(privateName() + "\x00"))
	for depth = capacity; ; depth-- {
		attr := [8]int{1: depth, 2: size} // struct mq_attr
		r, _, errno := unix.Syscall6(unix.SYS_MQ_OPEN, uintptr(name),
			unix.O_RDWR|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600, uintptr(unsafe.Pointer(&attr)), 0, 0)
		if errno == 0 {
			_, _, _ = unix.Syscall(unix.SYS_MQ_UNLINK, uintptr(name), 0, 0)
			return int(r), depth, nil
		}
		if depth <= 1 || errno != unix.EINVAL && errno != unix.EMFILE {
			return 0, 0, fmt.Errorf("mq_open: %w", errno)
		}
	}
}

type queues struct {
	in, out uintptr
	landing []byte
}

func dialQueue(j job) (conn, error) {
	return &queues{uintptr(firstFile + j.Party), uintptr(firstFile + 1 - j.Party), make([]byte, j.Size)}, nil
}

func (q *queues) send(msg []byte) error {
	_, err := transfer(unix.SYS_MQ_TIMEDSEND, q.out, msg)
	return err
}

func (q *queues) receive() ([]byte, error) {
	n, err := transfer(unix.SYS_MQ_TIMEDRECEIVE, q.in, q.landing)
	return q.landing[:n], err
}

// transfer makes a blocking system call that takes a descriptor and a buffer.
func transfer(call, fd uintptr, buf []byte) (int, error) {
	for {
		n, _, errno := unix.Syscall6(call, fd, uintptr(unsafe.Pointer(&buf[0])), uintptr(len(buf)), 0, 0, 0)
		if errno == 0 {
			return int(n), nil
		}
		if errno != unix.EINTR {
			return 0, errno
		}
	}
}
