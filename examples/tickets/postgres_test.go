//go:build unix

package main

import (
	"database/sql"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// startPostgres runs a server of the test's own on loopback.
func startPostgres(t *testing.T) *sql.DB {
	initdb, err := exec.LookPath("initdb")
	if debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(debian) > 0 {
		initdb, err = debian[len(debian)-1], nil
	}
	if err != nil {
		t.Fatal("PostgreSQL is not installed; run make test")
	}
	dir, err := os.MkdirTemp("", "postgres") //nolint:usetesting // Another user may have to reach it.
	swarmtest.Must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	as := new(syscall.SysProcAttr)
	if os.Geteuid() == 0 { // It refuses to run as root.
		nobody, err := user.Lookup("nobody")
		swarmtest.Must(t, err)
		uid, _ := strconv.Atoi(nobody.Uid)
		gid, _ := strconv.Atoi(nobody.Gid)
		swarmtest.Must(t, os.Chown(dir, uid, gid))
		as.Credential = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	}
	command := func(name string, args ...string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(filepath.Dir(initdb), name), append(args, "-D", "data")...)
		cmd.Dir, cmd.SysProcAttr = dir, as
		return cmd
	}
	if out, err := command("initdb", "--auth=trust", "--username=test", "--no-sync", "--no-locale", "--encoding=UTF8").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}

	free, err := net.Listen("tcp", "127.0.0.1:0")
	swarmtest.Must(t, err)
	_, port, _ := net.SplitHostPort(free.Addr().String())
	free.Close()
	server := command("postgres", "-F", "-h", "127.0.0.1", "-p", port, "-k", "")
	swarmtest.Must(t, server.Start())
	t.Cleanup(func() {
		swarmtest.Must(t, server.Process.Signal(os.Interrupt))
		swarmtest.Must(t, server.Wait())
	})
	db, err := sql.Open("pgx", "postgres://test@127.0.0.1:"+port+"/postgres?sslmode=disable")
	swarmtest.Must(t, err)
	t.Cleanup(func() { db.Close() })
	swarmtest.Eventually(t, "PostgreSQL answers", func() bool { return db.Ping() == nil })
	return db
}
