from jaxsas.cli.main import main

raise SystemExit(main())
