// Debian's WordPress and MariaDB behind `crowdcache front`. `make test-wordpress` runs it.

import { execFileSync } from "node:child_process";
import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { heavyPicture, readLogInPostLogOut, shortenLifetime } from "./apps.js";
import { freePort, startFront } from "./front.js";
import { eventually, test } from "./rig.js";

const password = "only for this test";

const config = (socket) => `<?php
define('DB_NAME', 'test');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:${socket}');
define('WP_HTTP_BLOCK_EXTERNAL', true);
define('DISABLE_WP_CRON', true);
$table_prefix = 'wp_';
defined('ABSPATH') || define('ABSPATH', __DIR__ . '/');
require_once ABSPATH . 'wp-settings.php';
`;

const install = (url) => `
define('WP_INSTALLING', true);
define('WP_SITEURL', '${url}');
function wp_new_blog_notification() {}
require 'wp-load.php';
require 'wp-admin/includes/upgrade.php';
wp_install('Blog', 'ann', 'ann@example.test', true, '', "${password}");
update_option('show_avatars', 0);
// The theme's home page shows only the text of a post, so the picture goes into the footer.
mkdir('wp-content/mu-plugins');
file_put_contents('wp-content/mu-plugins/hero.php', '<?php add_action("wp_footer", fn() => print "<img alt src=/hero.svg>");');
`;

async function startDatabase(rig) {
  const [data, socket] = [join(rig.folder, "database"), join(rig.folder, "database.sock")];
  const options = ["--no-defaults", `--datadir=${data}`, "--user=root"];
  execFileSync("mariadb-install-db", [...options.slice(0, 2), "--auth-root-authentication-method=normal"], {
    stdio: "ignore",
  });
  rig.spawn("mariadbd", [...options, `--socket=${socket}`, "--skip-networking"]);
  await eventually("the database listens", () => existsSync(socket));
  return socket;
}

test("WordPress works behind a front in a surge, and a stranger sees nothing of its member", async (rig) => {
  const root = join(rig.folder, "wordpress");
  // Some of the package's links lead to what it only suggests.
  execFileSync("sh", ["-c", 'cp -rL /usr/share/wordpress "$0" 2>/dev/null; test -f "$0/index.php"', root]);
  writeFileSync(join(root, "wp-config.php"), config(await startDatabase(rig)));
  writeFileSync(join(root, "hero.svg"), heavyPicture());
  const address = `127.0.0.1:${await freePort()}`;
  const front = await startFront(rig, `http://${address}`, { surge: "always", edit: shortenLifetime });
  execFileSync("php", ["-r", install(front.url)], { cwd: root });
  rig.spawn("php", ["-S", address], { cwd: root });
  await eventually("WordPress serves", () => fetch(`http://${address}/hero.svg`).catch(() => {}));

  await readLogInPostLogOut(rig, front, {
    privateMark: /Howdy|wordpress_logged_in|_wpnonce/,
    async logIn(tab) {
      await tab.goto(`${front.url}/wp-login.php`);
      // The page moves the focus itself.
      await tab.waitForSelector("#user_login:focus");
      await tab.fill("#user_login", "ann");
      await tab.fill("#user_pass", password);
      await tab.click("#wp-submit");
      await tab.waitForSelector("#wpadminbar");
    },
    async post(tab, title) {
      await tab.goto(`${front.url}/wp-admin/post-new.php`);
      await tab.getByRole("dialog").getByRole("button", { name: /Close/ }).click();
      await tab.getByRole("textbox", { name: "Add title" }).fill(title);
      await tab.click(".editor-post-publish-panel__toggle");
      await tab.click(".editor-post-publish-panel .editor-post-publish-button");
      await tab.waitForSelector("text=is now live");
    },
    async logOut(tab) {
      await tab.goto(await tab.getAttribute("#wp-admin-bar-logout a", "href"));
      await tab.waitForSelector("text=You are now logged out");
    },
  });
});
