package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"golang.org/x/crypto/acme"
	"golang.org/x/crypto/acme/autocert"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/swarm/web"
)

type webFlags struct {
	Web       hostPort `group:"For browsers" placeholder:"HOST:PORT" help:"Serve the shim's files and browsers' WebSockets here, and STUN on the same UDP port."`
	WebURL    string   `group:"For browsers" name:"web-url" placeholder:"URL" help:"Where browsers reach --web, for other nodes to tell them. The default follows --acme, or a specific host in --web."`
	TLSCert   string   `group:"For browsers" name:"tls-cert" placeholder:"FILE" help:"Serve --web over TLS with this PEM certificate chain. It is read again every minute."`
	TLSKey    string   `group:"For browsers" name:"tls-key" placeholder:"FILE" help:"The private key of --tls-cert."`
	ACME      string   `group:"For browsers" name:"acme" placeholder:"DOMAIN" help:"Serve --web over TLS with a certificate obtained for this domain, agreeing to the CA's terms. The CA must reach --web on port 443."`
	ACMEEmail string   `group:"For browsers" name:"acme-email" placeholder:"ADDRESS" help:"Where the CA may write about that certificate."`
	ACMECA    string   `group:"For browsers" name:"acme-ca" placeholder:"URL" help:"The CA's ACME directory. The default is Let's Encrypt."`
}

func (w *webFlags) validateWeb() error {
	for flag, value := range map[string]string{"web-url": w.WebURL, "tls-cert": w.TLSCert, "acme": w.ACME} {
		if value != "" && w.Web == "" {
			return fmt.Errorf("--%s needs --web; add where to serve browsers, such as --web :443", flag)
		}
	}
	for flag, value := range map[string]string{"web-url": w.WebURL, "acme-ca": w.ACMECA} {
		if _, err := parseURL(value); value != "" && err != nil {
			return fmt.Errorf("--%s: %w", flag, err)
		}
	}
	switch {
	case (w.TLSCert == "") != (w.TLSKey == ""):
		return errors.New("--tls-cert and --tls-key go together; give both")
	case w.TLSCert != "" && w.ACME != "":
		return errors.New("--tls-cert and --acme each give a certificate; keep one")
	case w.ACME == "" && w.ACMEEmail+w.ACMECA != "":
		return errors.New("--acme-email and --acme-ca need --acme; add the domain")
	case strings.ContainsAny(w.ACME, ":/*, "):
		return fmt.Errorf("--acme: %q is not a domain; write a bare domain such as n1.example.com", w.ACME)
	}
	return nil
}

// openWeb prepares what goes with the TCP listener at addr.
func (w *webFlags) openWeb(ctx context.Context, addr net.Addr, data string, log *slog.Logger) (*crowdcache.Web, *tls.Config, error) {
	secure, err := w.tlsConfig(data, log)
	if err != nil {
		return nil, nil, err
	}
	host, _, _ := net.SplitHostPort(string(w.Web))
	_, port, _ := net.SplitHostPort(addr.String())
	stun, err := new(net.ListenConfig).ListenPacket(ctx, "udp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, nil, fmt.Errorf("--web: STUN: %w; choose a port that is free for UDP too", err)
	}

	url := w.WebURL
	switch specific := host != "" && !net.ParseIP(host).IsUnspecified(); {
	case url != "":
	case w.ACME != "":
		url = "https://" + w.ACME
	case specific && secure != nil:
		url = "https://" + net.JoinHostPort(host, port)
	case specific:
		url = "http://" + net.JoinHostPort(host, port)
	default:
		log.Warn(`browsers will find this node only if the site file lists it in "nodes"; give --web-url for other nodes to tell them`)
	}
	if !web.HasShim() {
		log.Warn(web.NoShim)
	}
	return &crowdcache.Web{URL: url, STUN: stun}, secure, nil
}

func (w *webFlags) tlsConfig(data string, log *slog.Logger) (*tls.Config, error) {
	switch {
	case w.ACME != "":
		manager := &autocert.Manager{
			Prompt: autocert.AcceptTOS, HostPolicy: autocert.HostWhitelist(w.ACME), Email: w.ACMEEmail,
			Cache:  autocert.DirCache(filepath.Join(data, "acme")),
			Client: &acme.Client{DirectoryURL: cmp.Or(w.ACMECA, autocert.DefaultACMEDirectory)},
		}
		config := manager.TLSConfig()
		config.GetCertificate = func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			certificate, err := manager.GetCertificate(hello)
			if err != nil && strings.EqualFold(hello.ServerName, w.ACME) {
				log.Warn("cannot obtain a certificate", "domain", w.ACME, "error", err)
			}
			return certificate, err
		}
		return config, nil
	case w.TLSCert != "":
		files := &certificateFiles{chain: w.TLSCert, key: w.TLSKey, log: log}
		if err := files.load(); err != nil {
			return nil, fmt.Errorf("--tls-cert, --tls-key: %w; name a PEM certificate chain and its key", err)
		}
		return &tls.Config{GetCertificate: files.get, NextProtos: []string{"h2", "http/1.1"}}, nil
	}
	return nil, nil
}

// certificateFiles follows a certificate that something else renews. It is safe
// for concurrent use once loaded.
type certificateFiles struct {
	chain, key string
	log        *slog.Logger

	mu      sync.Mutex
	current *tls.Certificate
	read    time.Time
}

func (c *certificateFiles) load() error {
	c.read = time.Now()
	certificate, err := tls.LoadX509KeyPair(c.chain, c.key)
	if err == nil {
		c.current = &certificate
	}
	return err
}

func (c *certificateFiles) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.read) > time.Minute {
		if err := c.load(); err != nil {
			c.log.Warn("keeping the old certificate", "error", err)
		}
	}
	return c.current, nil
}
